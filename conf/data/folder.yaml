# A folder of tidy tables: estimates, and optionally membership, predictors and areas.
_target_: torchsae.read
path: null   # no path: the model's simulated example
years: null  # [first,last]: keep the rows whose period lies inside
