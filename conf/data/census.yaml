# Files as downloaded from the Census Bureau, BLS and BEA. See docs/census.md.
_target_: torchsae.census.read
path: null # ACS files: a path, a folder, a pattern, or a list of them
variable: null # a code or a label; a list gives one series for each
years: null # [first,last]: keep the rows whose period lies inside
states: null # such as [AL,GA]
period: null # for files whose content and name do not give one
na_margins: null # controlled or missing: what NA means in a tidycensus margin
additive: null # may the variable be summed over areas? null: judge by its label
membership: null # delineation files, for metro areas
predictors: null # population estimates, LAUS, QCEW, SNAP, BEA and SAIPE files
predictor_columns: null # a list, or all; null: each program's usual ones
predictor_gaps: error # error, fill, drop or keep
