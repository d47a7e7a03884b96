# The paper's Problem 1, minimizing the mean of the worst tenth of the tracking errors.
defaults: [base, _self_]

levels: 4
domain:
  cells: 16 # coarser meshes would misjudge which samples lie in the tail
field:
  cells: 32
risk:
  name: cvar
  quantile: 0.9
  smoothing: 3e-3
