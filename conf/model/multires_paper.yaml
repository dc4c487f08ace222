defaults:
  - multires

prior: paper
errors: independent
