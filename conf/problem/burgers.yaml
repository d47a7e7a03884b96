# Burgers' equation with a random viscosity, source and boundary values (Kouri and Surowiec).
defaults: [base, _self_]

levels: 5
alpha: 1e-3
domain:
  box: [[0, 1]]
  cells: 256 # the boundary layer may be as thin as 0.001
random:
  xi: Uniform(-1, 1, size=4)
equation:
  diffusion: 10**(xi[0] - 2)
  velocity: [u]
  source: xi[1] / 100 + control
  dirichlet:
    left: 1 + xi[2] / 1000
    right: xi[3] / 1000
target: 1.0
control: 0.0
