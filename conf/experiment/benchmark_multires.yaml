# @package _global_
# Without data.path it runs on a simulated nation of 3,142 counties.
experiment:
  _target_: torchsae.experiments.benchmark_multires.run
  paper_states: 5
  paper_seconds: 30
  numpyro_states: null # all; NumPyro then needs 11 GB
  numpyro_warmup: 150
  numpyro_draws: 250
  max_sweeps: 600
