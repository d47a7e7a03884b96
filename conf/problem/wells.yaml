# @package _global_
# 49 wells steer a semilinear equation under CVaR (Luo, O'Leary-Roseberry, Chen and Ghattas).
defaults:
  - base@problem
  - _self_

problem:
  python: ${shipped:programs/wells.py}
  control: 0.0

optimizer:
  tolerance: 5e-3
