"""Estimates expectations and risks over a model's samples: the telescoping sum, its variances, and its bias.

It decides how many samples each level gets, by Algorithm 1 of Guth and Van Barel.
"""
