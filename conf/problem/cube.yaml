# The paper's problem in three dimensions, on 33^3 nodes, with a layered medium.
defaults: [base, _self_]

levels: 4
domain:
  box: [[0, 1], [0, 1], [0, 1]]
field:
  nu: 1.5
  correlation_length: [0.5, 0.5, 0.2]
  cells: 16
target: 0.25 <= x <= 0.75 and 0.25 <= y <= 0.75 and 0.25 <= z <= 0.75
control: 5 * (1 - cos(2*pi*x)) * (1 - cos(2*pi*y)) * (1 - cos(2*pi*z))
