defaults:
  - _self_
  - model: multires
  - data: folder
  - sampler: default
  - optional experiment: null

out: results
seed: 0
device: auto
level: 0.9
geometry: null # GeoJSON or TopoJSON boundaries, for the report's maps
overwrite: false

hydra:
  output_subdir: null
  run:
    dir: .
  job:
    chdir: false
  job_logging:
    formatters:
      simple:
        format: "%(levelname)s: %(message)s"
    handlers:
      console:
        stream: ext://sys.stderr
      file:
        delay: true
    root:
      level: WARNING
      handlers: [console]
    loggers:
      torchsae:
        level: INFO
