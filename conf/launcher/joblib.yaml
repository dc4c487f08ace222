# @package _global_
# Jobs side by side on this machine, as many as its cores allow.
defaults:
  - override /hydra/launcher: joblib

threads: 1

hydra:
  mode: MULTIRUN
  launcher:
    n_jobs: ${torchsae.jobs_at_once:${threads}}
    batch_size: 1
