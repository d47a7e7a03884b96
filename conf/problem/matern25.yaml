# The paper's Problem 2: a twice differentiable field.
defaults: [base, _self_]

field:
  nu: 2.5
