# Seven wells keep a building pit dry at the least total rate, after the PEST++ benchmark of the USGS.
# The benchmark has a constant transmissivity of 50. The distribution of its logarithm here is made up.
defaults: [base, _self_]

levels: 2
domain:
  box: [[0, 2900], [-50, 1950]]
  cells: [29, 20]
random:
  k: {law: matern, nu: 1.5, variance: 0.1, correlation_length: 800}
equation:
  diffusion: 50 * exp(k)
  source: -control
  dirichlet: {left: 80, right: 60}
  flux: {top: 0, bottom: 0}
actuator:
  name: wells
  points: [[1300, 600], [1500, 600], [1400, 700], [1300, 800], [1500, 800], [1600, 1000], [1500, 1200]]
  radius: 50
bounds: [0, 2e4]
target: null
alpha: 0
cost: control
constraints:
  head:
    function: u
    points: [[1200, 500], [1400, 500], [1600, 500], [1200, 700], [1600, 700], [1200, 900], [1400, 900], [1500, 1000], [1500, 1300], [1600, 1300]]
    at_most: 50
    probability: 0.95
control: 500.0
