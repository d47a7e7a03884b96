"""Expectations of quantities: the telescoping sum, its variances, Algorithm 1, and the bias."""
