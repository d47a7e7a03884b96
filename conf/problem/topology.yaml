# The stiffest cantilever that fills half of its box, under a load whose direction is uncertain by 30 degrees.
# The problem is after the "88 lines" of Andreassen, Clausen, Schevenels, Lazarov and Sigmund.
defaults: [base, _self_]

levels: 3
domain:
  box: [[0, 60], [0, 20]]
  cells: [15, 5]
random:
  angle: Uniform(-1, 1)
equations:
  u:
    young: 1e-9 + (1 - 1e-9) * control**3
    poisson: 0.3
    dirichlet: {left: [0, 0]}
    point_forces:
      "60, 10": [cos(pi * angle / 6), sin(pi * angle / 6)]
actuator:
  name: density
  radius: 2.4
target: null
alpha: 0
loss: compliance
constraints:
  volume: {function: control / 1200, at_most: 0.5}
control: 0.5
