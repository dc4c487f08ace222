defaults:
  - default

app_name: torchsae
template: |
  torchsae: small area estimation as batched PyTorch samplers.

  usage: torchsae [-m] [key=value ...]

  Examples
    torchsae                                             fit a simulated example
    torchsae model=multires data.path=acs data.years=[2013,2017] out=results
    torchsae data=census data.path=downloads data.variable=B17001_002
    torchsae -m launcher=joblib data.path=acs seed=1,2,3 out=sweep
    torchsae merge=sweep out=pooled                      pool those jobs' chains

  Main keys
    model        multires: yearly estimates from multi-year and nested survey rows
                 counts: counts with noisy variances; fay_herriot: the classic EBLUP
    data.path    a folder with estimates.csv (area, year, estimate, and moe, se or variance)
                 and, if you have them, membership.csv, predictors.csv and areas.csv
    data.years   [first,last]: keep the rows whose period lies inside
    out          where estimates.csv, summary.json and report.html go
                 The same command with the same out resumes a run that was stopped.
    device       auto, cpu, cuda or cuda:N
    sampler      .chains, .warmup, .draws; with draws unset, it runs until converged

  Flags
    -m                   sweep: one job, in its own folder under out, for each value in key=a,b
    --config-dir FOLDER  add your own configs, such as FOLDER/model/mine.yaml for model=mine
    --cfg job            print the settings and stop
    --version, --hydra-help

  Choices (group=choice; add --help to see a choice's keys)

  $APP_CONFIG_GROUPS
  Settings

  $CONFIG
