"""The field, the solve and the expectations as `torch.nn` modules."""
