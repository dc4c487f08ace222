# @package _global_
# One Slurm job for each run, which saves and requeues itself when pre-empted or out of time.
defaults:
  - override /hydra/launcher: submitit_slurm

device: cpu
threads: 4

hydra:
  mode: MULTIRUN
  launcher:
    partition: null # the cluster's default
    cpus_per_task: ${threads}
    mem_gb: 8
    timeout_min: 240
    signal_delay_s: 120 # warning before the time limit, in which to write the checkpoint
    max_num_timeout: 20 # the launcher's own 0 never requeues a job that ran out of time
    additional_parameters:
      requeue: true # even where the cluster's default is not to
    setup:
      # From Slurm 22.05, srun does not take the batch job's CPU count by itself.
      - export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
