"""Meshes from files, meshio and scikit-fem; and results as VTU.

Every source becomes `Contents`, from which the mesh, its names and its values are made in one way.
"""

from ouu_torch.files.meshes.read import MeshValues, read_mesh, read_mesh_values
from ouu_torch.files.meshes.write import write_series, write_vtu

__all__ = ["MeshValues", "read_mesh", "read_mesh_values", "write_series", "write_vtu"]
