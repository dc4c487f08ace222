_target_: torchsae.SamplerSettings
chains: 4
warmup: null # the model's own default
draws: null # run until converged, up to max_sweeps
thin: 1
max_sweeps: 10000
mcse_width: null # also run until Monte Carlo half-widths are this many posterior sds
progress: null # shown on a terminal
checkpoint_seconds: 300
