"""Stationary Gaussian fields: covariances, and exact samplers on regular grids."""
