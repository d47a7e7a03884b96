# @package _global_
# A Dirichlet control that is to give a wanted flux through the same side (Van Barel and Vandewalle).
defaults:
  - base@problem
  - _self_

problem:
  python: ${shipped:programs/neumann.py}
  control: 0.0
