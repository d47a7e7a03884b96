# Three wells by a river earn most in summer, when two wetlands are driest. All data is made up.
# u is the drawdown in metres, t is in days, and a rate is in cubic metres a day.
defaults: [base, _self_]

levels: 3
domain:
  box: [[0, 2000], [0, 1500]]
  cells: [16, 12]
time:
  end: 360
  steps: 48
random:
  k: {law: matern, nu: 1.5, variance: 0.3, correlation_length: 600}
data:
  recharge: ${shipped:pumping/recharge.csv}
equation:
  storage: 0.05
  diffusion: 400 * exp(k)
  source: control - recharge
  dirichlet: {left: 0}
  flux: {right: 0, top: 0, bottom: 0}
actuator:
  name: wells
  points: [[500, 400], [800, 1150], [1500, 700]]
  radius: 80
  periods: 12
bounds: [0, 1500]
target: null
alpha: 0
cost: control * (control / 3000 - 1 + 0.6 * cos(2 * pi * t / 360)) # the effort of pumping, less the water's price
constraints:
  drawdown:
    function: u
    points: [[1000, 500], [1300, 1100]]
    times: [60, 120, 180, 210, 240, 270, 300, 360]
    at_most: 1.5
    probability: 0.95
control: 500.0
