"""P1 finite elements on every level: masses, stiffness, loads, boundary values and integrals. It holds no sample."""
