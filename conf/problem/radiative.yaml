# @package _global_
# Water cools an aluminium plate that hot air heats (the Stefan-Boltzmann example of Sandia's ROL).
defaults:
  - base@problem
  - _self_

problem:
  python: ${shipped:programs/radiative.py}
  control: {speed: 50.0, coolant: 293.0}

estimator:
  objective_tolerance: 10

optimizer:
  tolerance: 0.2
  initial: {speed: 50.0, coolant: 293.0}
