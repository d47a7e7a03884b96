"""The frontal solver against the lane solvers, on meshes whose trees are deep, uneven or in pieces."""

import numpy as np
import pytest
import scipy.spatial
import torch
from common import random

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.solvers import SOLVERS


def scattered(dim, count, shift=0.0):
    """Crowded towards one corner."""
    points = np.random.default_rng(dim).random((count, dim)) ** 2 + shift
    if dim == 1:
        return np.sort(points, axis=0), np.stack([np.arange(count - 1), np.arange(1, count)], 1)
    return points, scipy.spatial.Delaunay(points).simplices.astype(np.int64)


def two_pieces():
    (first, cells), (second, others) = scattered(2, 900), scattered(2, 40, 2.0)
    return np.vstack([first, second]), np.vstack([cells, others + len(first)])


MESHES = {
    "line": lambda: scattered(1, 700),
    "plane": lambda: scattered(2, 3000),
    "solid": lambda: scattered(3, 900),
    "one front": lambda: scattered(2, 30),
    "no unknown": lambda: scattered(2, 3),
    "two pieces": two_pieces,
}


@pytest.mark.parametrize("kind", ["diffusion", "reaction", "advection", "indefinite"])
@pytest.mark.parametrize("name", MESHES)
def test_it_agrees_with_the_lane_solvers(name, kind):
    mesh = Mesh.from_cells(*MESHES[name]())
    nodes = len(mesh.points)
    stiffness = Stiffness(mesh, np.isin(np.arange(nodes), mesh.facets))
    matrices = Matrices.of_diffusion(stiffness, random(len(mesh.cells), 3).exp())
    if kind == "advection":
        matrices = matrices._replace(skew=0.1 * matrices.weights.abs().clamp(max=1) * random(len(stiffness.edges), 3))
    elif kind != "diffusion":
        matrices = matrices._replace(diagonal=random(nodes, 3).abs() * (1 if kind == "reaction" else -0.05))
    ours, theirs = (SOLVERS[solver](stiffness).system(matrices) for solver in ("frontal", "cholesky"))
    for load in (random(2, nodes, 3), random(nodes, 1)):
        for method in ("solve", "solve_transposed"):
            expected = getattr(theirs, method)(load)
            assert torch.allclose(getattr(ours, method)(load), expected, rtol=0, atol=1e-8 * expected.abs().max())
