"""Read users' meshes and data, and write VTU. meshio is imported only when a mesh file is."""
