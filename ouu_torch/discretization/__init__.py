"""The statement on its meshes: masses, stiffness, loads and boundary values on every level. It holds no sample."""
