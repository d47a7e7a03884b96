"""Points ↦ random inputs ↦ systems of equations, batch by batch, and the factors that are kept."""
