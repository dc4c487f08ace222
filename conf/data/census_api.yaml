# ACS estimates from the Census API, with the key in CENSUS_API_KEY. See docs/census.md.
_target_: torchsae.census.fetch
variable: null # a code such as B17001_002; a list gives one series for each
years: null # [first,last]: fetch every release whose period lies inside
geographies: [county, state] # among us, state, county, tract, cbsa, csa
spans: [1, 5] # period lengths, among 1, 3 and 5 years
states: null # such as [AL,GA]
additive: null # may the variable be summed over areas? null: judge by its label
membership: null # delineation files, for metro areas
predictors: null # population estimates, LAUS, QCEW, SNAP, BEA and SAIPE files
predictor_columns: null # a list, or all; null: each program's usual ones
predictor_gaps: error # error, fill, drop or keep
cache: null # null: torchsae/census in your cache folder
url: https://api.census.gov/data
