# The paper's Problem 1 with a control that cannot cool, and whose power falls to the left.
defaults: [base, _self_]

bounds: [0, 10 + 20 * x]
