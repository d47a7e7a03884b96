# @package _global_
# Pump and treat: three wells change the flow that carries a plume. All data is made up.
# J is the share of the plume's mass that remains, plus the cost of pumping.
defaults:
  - base@problem
  - _self_

problem:
  levels: 4
  domain:
    box: [[0, 2], [0, 1]]
    cells: [20, 10]
  time:
    end: 0.4
    steps: 32
  random:
    k: Series(['0.3', '0.4 * cos(pi * y)', '0.5 * sin(pi * x) * cos(pi * y)'], Normal(0, 1))
  equations:
    h:
      diffusion: exp(k)
      source: -control
      dirichlet: {left: 1, right: 0}
      flux: {top: 0, bottom: 0}
    c:
      storage: 0.25
      diffusion: 0.005
      velocity: ["-exp(k) * grad_h[0]", "-exp(k) * grad_h[1]"]
      initial_state: exp(-((x - 0.5)**2 + (y - 0.5)**2) / 0.02) / (0.02 * pi)
      flux: {top: 0, bottom: 0, right: 0}
  actuator:
    name: basis
    functions:
      - exp(-((x - 0.7)**2 + (y - 0.65)**2) / 0.0128) / (0.0128 * pi)
      - exp(-((x - 0.9)**2 + (y - 0.4)**2) / 0.0128) / (0.0128 * pi)
      - exp(-((x - 1.2)**2 + (y - 0.55)**2) / 0.0128) / (0.0128 * pi)
  bounds: [0, 1]
  target: null
  final_loss: c
  alpha: 2
  cost: 0.2 * control
  control: 0.1

optimizer:
  tolerance: 0.03
