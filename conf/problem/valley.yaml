# @package _global_
# A made-up valley aquifer on a grid of 50 m, in metres and days: how much can four wells pump, if four wetlands are to
# stay wet with a probability of 90 % each? docs/tutorial-grids.md explains each line.
defaults:
  - base@problem
  - _self_

problem:
  levels: 1
  domain:
    mesh: ${shipped:valley/zones.asc} # write plain paths for your own files
  data:
    K:
      file: ${shipped:valley/conductivity.asc}
      per_cell: true
    riverbed:
      file: ${shipped:valley/riverbed.asc}
      per_cell: true
    base: ${shipped:valley/base.asc}
    lowest:
      file: ${shipped:valley/wetlands.csv}
      per_cell: true
  random:
    k: {law: matern, nu: 1.5, variance: 0.2, correlation_length: 500}
  equation:
    diffusion: K * exp(k) * max(u - base, 0.5)
    reaction: riverbed * (u - (100 + (x - 452000) / 500))
    source: 5e-4 - control
    fixed: {2: 100}
    flux: {outline: 0}
  actuator:
    name: wells
    points: ${shipped:valley/wells.csv}
    radius: 50
  bounds:
    - 0
    - ${shipped:valley/wells.csv}:Capacity
  target: null
  alpha: 0
  cost: -control
  constraints:
    wetlands:
      function: lowest - u
      points: ${shipped:valley/wetlands.csv}
      at_most: 0
      probability: 0.9
  control: 300.0
