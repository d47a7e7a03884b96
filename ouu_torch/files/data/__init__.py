"""Data from a file, as a function of points."""

from ouu_torch.files.data.read import read_column, read_function, read_places, read_points

__all__ = ["read_column", "read_function", "read_places", "read_points"]
