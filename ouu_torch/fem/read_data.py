"""Data from a file, as a function of points."""

from pathlib import Path

from ouu_torch.fem.domain import Domain
from ouu_torch.files.data import read_function
from ouu_torch.geometry.interpolate import GridFunction, MeshFunction


def read_data(path: str | Path, domain: Domain, name: str | None = None) -> GridFunction | MeshFunction:
    """The interpolant of a file's values. It raises wherever the file does not cover a point.

    Args:
        path: a table of coordinates and values; an .npy grid, indexed [x, y, z], whose corners are those of
            the domain's bounding box; a run's folder or result.npz; or a mesh file with point data.
        name: the column or array, if there are several. For a run it is "control" by default.
    """
    return read_function(path, domain._given, name)
