# Two materials that meet at a random place, under a source with a random centre (Kouri and Surowiec).
defaults: [base, _self_]

levels: 5
alpha: 10
domain:
  box: [[-1, 1]]
  cells: 64
random:
  joint: Uniform(-0.1, 0.1)
  centre: Uniform(-0.5, 0.5)
equation:
  diffusion: 0.1 + 9.9 * (x > joint)
  source: exp(-(x - centre)**2) + control
target: 1.0
control: 0.0
