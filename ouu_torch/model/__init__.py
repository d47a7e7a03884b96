"""The problem on samples: coefficients, their matrices, and the sample objective."""
