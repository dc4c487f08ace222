# @package _global_
# Slurm's signals and requeueing on this machine, to rehearse a sweep.
defaults:
  - override /hydra/launcher: submitit_local

threads: 1

hydra:
  mode: MULTIRUN
  launcher:
    cpus_per_task: ${threads}
    timeout_min: 240
  sweeper:
    # This launcher starts a whole batch at once.
    max_batch_size: ${torchsae.jobs_at_once:${threads}}
