# A folder of tidy tables: estimates, and optionally membership, predictors and areas.
_target_: torchsae.read
path: null # no path: the model's simulated example
years: null # [first,last]: keep the rows whose period lies inside
series: null # keep one series, or a list of them
decimal: null # point or comma, for files that do not show their decimal mark
encoding: null # for text that is not UTF-8, UTF-16 or Windows-1252
