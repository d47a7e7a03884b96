"""A user's own differentiable code, as a model."""
