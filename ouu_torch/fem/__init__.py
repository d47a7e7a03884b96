"""P1 finite elements on nested simplicial meshes, as fixed linear maps that act on batches."""
