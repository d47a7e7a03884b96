# The paper's problem in a random wind, with a right side that exchanges heat with air at 0.5.
defaults: [base, _self_]

levels: 6
random:
  k: Matern(nu=1.5, variance=0.1, correlation_length=0.5)
  wind: Uniform(5, 10)
equation:
  diffusion: exp(k)
  velocity: [wind - x, y]
  flux:
    right: 3 * (0.5 - u)
