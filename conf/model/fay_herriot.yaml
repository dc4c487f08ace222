_target_: torchsae.FayHerriot
method: reml # reml, ml, moments
transform: none # none, log
predictors: null # all columns, or a list
log_predictors: false # true, or a list
control: false # true, or the start of the codes of the groups to add up to, such as state
smooth_variances: false
mse: analytic # analytic, bootstrap
replicates: 1000 # of the bootstrap
serial_estimator: I # I, II, III, none
