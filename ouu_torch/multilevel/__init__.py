"""The multilevel estimator. It averages any integrand, and knows no PDE."""
