defaults:
  - counts

prior: paper
