"""Points in and around meshes, against shapes whose nearest points are known."""

import itertools

import numpy as np
import pytest
from scipy.spatial import Delaunay

from ouu_torch.geometry.locate import BoxTree, locate
from ouu_torch.geometry.mesh import Mesh


def cube(dim, grading=1, ticks=7):
    """The unit cube. Qhull leaves flat cells in it."""
    nodes = np.array(list(itertools.product(np.linspace(0, 1, ticks), repeat=dim)))
    cells = Delaunay(nodes).simplices if dim > 1 else np.column_stack([np.arange(ticks - 1), np.arange(1, ticks)])
    return nodes**grading, cells


def feet(nodes, cells, found):
    assert (found.weights >= 0).all()
    assert np.allclose(found.weights.sum(axis=1), 1, rtol=0, atol=1e-13)
    return np.einsum("mv,mvd->md", found.weights, nodes[cells[found.cells]])


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("scale", "origin", "error"), [(1, 0, 1e-13), (1e-6, 0, 1e-13), (500, 5.8e6, 1e-10)])
@pytest.mark.parametrize(("grading", "thickness"), [(1, 1), (6, 1), (1, 1e-5)])
def test_the_nearest_point_of_a_turned_box(dim, scale, origin, error, grading, thickness):
    rng = np.random.default_rng(0)
    nodes, cells = cube(dim, grading)
    sides = np.array([1, 1, thickness][-dim:]) if dim > 1 else np.ones(1)
    points = np.vstack([rng.uniform(-0.3, 1.3, (500, dim)), rng.random((200, dim)) ** 6, nodes]) * sides
    nodes, turn = nodes * sides, np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    found = locate(Mesh(nodes @ turn * scale + origin, cells, cells[:0]), points @ turn * scale + origin)
    nearest = points.clip(0, sides)
    assert np.abs(found.distances / scale - np.linalg.norm(points - nearest, axis=1)).max() < error
    assert (found.distances[(points == nearest).all(axis=1)] == 0).all()
    assert np.abs(feet(nodes, cells, found) - nearest)[found.distances == 0].max() < error
    assert np.abs(feet(nodes, cells, found) - nearest).max() < error**0.5


def test_a_point_in_a_notch_rests_on_the_nearer_wall_alone():
    nodes, cells = cube(2)
    cells = cells[~(nodes[cells].mean(axis=1) > 0.5).all(axis=1)]
    found = locate(Mesh(nodes, cells, cells[:0]), np.array([[0.6, 0.9], [0.95, 0.7]]))
    assert found.distances == pytest.approx([0.1, 0.2])
    assert np.allclose(feet(nodes, cells, found), [[0.5, 0.9], [0.95, 0.5]])
    assert (found.weights == 0).sum(axis=1).tolist() == [1, 1]


def test_lines_and_surfaces():
    line = BoxTree(np.array([[0.0, 0], [1, 0], [1, 2]]), np.array([[0, 1], [1, 2]]))
    found = line.locate(np.array([[0.25, 0], [1.5, 0.5]]))
    assert np.allclose(found.weights, [[0.75, 0.25], [0.75, 0.25]])
    assert found.distances.tolist() == [0, 0.5]
    found = BoxTree(np.eye(3), np.array([[0, 1, 2]])).locate(np.zeros((1, 3)))
    assert found.distances == pytest.approx([3**-0.5])
