# @package _global_
# As slurm_cpu, with one GPU for each run.
defaults:
  - slurm_cpu

device: cuda
threads: 2

hydra:
  launcher:
    gres: gpu:1
    mem_gb: 16
