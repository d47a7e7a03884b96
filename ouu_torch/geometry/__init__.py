"""Simplicial meshes as pure geometry: their parts, refinement and coarsening, and points within them."""
