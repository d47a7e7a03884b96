# Choose the initial state of Burgers' equation so that it ends as a bump (Van Barel and Vandewalle).
# Their viscosity is a field that hardly varies. Here it is one number, with a far wider spread.
defaults: [base, _self_]

levels: 4
alpha: 1e-3
domain:
  box: [[0, 1]]
  cells: 32
time:
  end: 1.0
  steps: 32
random:
  xi: Normal(0, 1)
equation:
  storage: 1
  diffusion: 0.01 * exp(xi / 2)
  velocity: [u]
  source: 0
  initial_state: control
target: null
final_loss: (u - (0.4 < x < 0.8) * (1 - cos(5 * pi * (x - 0.4))) / 8)**2 / 2
control: 0.0
