defaults:
  - config
  - _self_

study:
  parts: [fields, levels, variances, costs] # any of these, error_bars and chances
  paper: true # the method as published; false studies the configured one, as error_bars always does
  finest_points: 64 # variances: the largest N on the finest level
  max_cost: 4000 # costs: of a multilevel estimator, in finest samples; the rest is extrapolated
  max_single_level_cost: 640 # costs: the same for qmc and mc
  seeds: 100 # error_bars and chances
  error_bar_levels: 3 # error_bars and chances: the problem's levels
  samples: 50000 # chances: of plain Monte Carlo, for the true probabilities

hydra:
  mode: MULTIRUN # both of the paper's problems, unless one is named
  sweeper:
    params:
      problem: matern05,matern25
  sweep:
    dir: ${hydra.run.dir}
    subdir: ${hydra.job.num}-${hydra.runtime.choices.problem}
