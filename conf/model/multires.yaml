_target_: torchsae.Multiresolution
prior: shared # shared, paper
predictors: null # all columns, or a list
kernel: null # block, elliptical; null is block unless the link is log
errors: overlapping # overlapping, independent
link: identity # identity, log
cluster_predictors: false
max_clusters: 32
impute: cells # missing predictors: cells, rows, none
keep_coefficients: false
