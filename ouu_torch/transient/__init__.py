"""A time-dependent equation as a model. Each stage of a time step is a steady equation with one more term."""
