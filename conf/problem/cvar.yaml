# @package _global_
# The paper's Problem 1, minimizing the mean of the worst tenth of the tracking errors.
defaults: [base@problem, _self_]

problem:
  levels: 4
  domain:
    cells: 16 # coarser meshes would misjudge which samples lie in the tail
  field:
    cells: 32
  risk:
    name: cvar
    quantile: 0.9
    smoothing: 3e-3

# Only a tenth of the samples counts, so accuracy costs far more than for the mean.
optimizer:
  tolerance: 1e-4
estimator:
  tolerance: 3e-5
