# The paper's Problem 1: a rough field, with the exponential covariance.
defaults: [base, _self_]

field:
  nu: 0.5
