"""A system of equations as a model, steady or in time. Autograd runs the adjoints."""
