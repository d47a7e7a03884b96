"""Which way round simplices are."""

import numpy as np

from ouu_torch.geometry.mesh import Mesh


def determinants(matrices: np.ndarray) -> np.ndarray:
    """(d, d, m) ↦ (m,) for d ≤ 3. LAPACK is ten times slower on tiny matrices."""
    if len(matrices) == 1:
        return matrices[0, 0]
    if len(matrices) == 2:
        return matrices[0, 0] * matrices[1, 1] - matrices[0, 1] * matrices[1, 0]
    return (matrices[0] * np.cross(matrices[1], matrices[2], axis=0)).sum(axis=0)


def orientations(mesh: Mesh) -> np.ndarray:
    """The sign of each cell's volume with its vertices in their order, (E,)."""
    corners = mesh.points.T.take(mesh.cells.T, axis=1)
    return np.sign(determinants(corners[:, 1:] - corners[:, :1]))
