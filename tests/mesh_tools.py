"""Grids of any kind of cell, and measures of named meshes, for the tests of mesh files."""

import math

import numpy as np

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


def grid(*counts):
    """The unit interval, square or cube: points, and segments, quadrilaterals or hexahedra."""
    dim, shape = len(counts), np.add(counts, 1)
    points = np.indices(shape).reshape(dim, -1).T / counts
    corners = np.indices(counts).reshape(dim, -1).T[:, None] + CUBE[: 2**dim, :dim]
    return points, np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), shape)


def in_space(points):
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def measure(points, simplices):
    sides = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return np.sqrt(np.linalg.det(sides @ sides.swapaxes(1, 2))).sum() / math.factorial(simplices.shape[1] - 1)


def volume(named):
    return measure(named.mesh.points, named.mesh.cells)


def surface(named):
    return measure(named.mesh.points, named.mesh.facets)


def zone_measures(named):
    return {name: measure(named.mesh.points, named.mesh.cells[inside]) for name, inside in named.zones.items()}


def part_measures(named):
    """By name and dimension. Points are counted."""
    blocks = [(name, block) for name, blocks in named.parts.items() for block in blocks]
    return {(name, block.shape[1] - 1): measure(named.mesh.points, block) for name, block in blocks}
