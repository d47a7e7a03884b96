"""Data from a file, as a function of points."""

from ouu_torch.files.data.read import is_over_time, read_column, read_function, read_places, read_points

__all__ = ["is_over_time", "read_column", "read_function", "read_places", "read_points"]
