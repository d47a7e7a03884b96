# A rod, held at 0 on the left and insulated on the right, with a heater on its middle half.
defaults: [base, _self_]

levels: 7
alpha: 1e-3
domain:
  box: [[0, 2]]
  cells: 16
field:
  nu: 1.5
  variance: 0.2
  correlation_length: 0.5
  mean: 1 - x / 2
  cells: 256
target: min(x, 1) / 2
control: 1.0
source: -0.2
no_flux: right
control_region: 0.5 < x < 1.5
