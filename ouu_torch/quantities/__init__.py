"""What is computed from one batch of samples: the state, the losses and their adjoints."""
