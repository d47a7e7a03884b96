"""A user's whole problem, and its translation into a model and a stochastic program.

This is the first subpackage that knows both the method and the models.
"""
