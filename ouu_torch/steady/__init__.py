"""The model of a steady scalar PDE: for one batch of samples, its equation, its solution and its adjoint.

It implements `model.Model`, and knows nothing of how samples are drawn or averaged.
"""
