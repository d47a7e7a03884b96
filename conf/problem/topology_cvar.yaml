# @package _global_
# The cantilever of a material whose modulus is a random field. It minimizes the worst tenth of the compliances.
defaults:
  - topology@problem
  - _self_

problem:
  random:
    k: {law: matern, nu: 1.5, variance: 0.1, correlation_length: 20}
  equations:
    u:
      young: exp(k) * (1e-9 + (1 - 1e-9) * control**3)
  risk:
    name: cvar
    quantile: 0.9

optimizer:
  tolerance: 0.6
