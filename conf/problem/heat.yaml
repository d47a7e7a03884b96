# @package _global_
# Heat a plate so that it follows two circling bumps, in the spirit of Guth, Kaarnioja, Kuo, Schillings and Sloan.
defaults:
  - base@problem
  - _self_

problem:
  python: ${shipped:programs/heat.py}
  control: 0.0
