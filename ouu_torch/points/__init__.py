"""Point sets: lattice rules, Sobol' points and Monte Carlo, behind one interface."""
