"""Meshes that do not tile a region are refused with the place, and all that do are taken, in any units."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_tools import grid
from scipy.spatial import Delaunay

import ouu_torch as ouu
from ouu_torch.files.meshes import read_mesh
from ouu_torch.geometry.boxes import Boxes, meeting_pairs

UTM = np.array([512_345.678, 5_412_345.678, 310.0])
FRAMES = {"unit": (1.0, 0 * UTM), "utm": (100.0, UTM), "micrometres": (1e-6, 0 * UTM)}


@pytest.fixture(params=FRAMES)
def place(request):
    """Turn, scale and shift points."""
    scale, shift = FRAMES[request.param]

    def move(points):
        dim = points.shape[1]
        turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
        return scale * points @ turn + shift[:dim]

    return move


def block(dim, count, low=0.0, size=1.0):
    mesh = read_mesh(grid(*[count] * dim)).mesh
    return np.resize(low, dim) + np.resize(size, dim) * mesh.points, mesh.cells


def together(first, second, merge=False):
    points, cells = np.vstack([first[0], second[0]]), np.vstack([first[1], second[1] + len(first[0])])
    if merge:
        points, numbers = np.unique(points.round(12), axis=0, return_inverse=True)
        cells = numbers.ravel()[cells]
    return points, cells


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    ("low", "size"),
    [
        pytest.param([1, 0.23, 0.23], 0.54, id="touching"),
        pytest.param([1 + 1e-12, 0, 0], 1, id="nearly matching"),
        pytest.param([0.6, 0.3, 0.2], 1, id="overlapping"),
        pytest.param(0.3, 0.1, id="within one cell"),
        pytest.param(0.999, 1, id="corners overlapping"),
    ],
)
def test_pieces_that_meet_unjoined_are_refused_where_they_meet(place, dim, low, size):
    other = block(dim, 3, low, size)
    points, cells = together(block(dim, 2), other)
    with pytest.raises(ouu.InputError, match=r"overlap|touch|coincide") as error:
        read_mesh((place(points), cells))
    where = np.array(re.search(r"at \((.*?)\)", str(error.value))[1].split(","), float)
    origin, *tips = place(np.vstack([np.zeros(dim), np.eye(dim)]))
    where = np.linalg.solve((tips - origin).T, where - origin)
    assert (where > other[0].min(axis=0) - 1e-3).all()
    assert (where < 1 + 1e-3).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_hanging_nodes_are_refused(place, dim):
    points, cells = together(block(dim, 1), block(dim, 2, [1, 0, 0]), merge=True)
    with pytest.raises(ouu.InputError, match=r"touch without sharing nodes|overlap"):
        read_mesh((place(points), cells))


@pytest.mark.parametrize("dim", [2, 3])
def test_bars_that_cross_far_from_their_nodes_are_refused(place, dim):
    points, cells = together(block(dim, 1, 0, [10, 0.1, 1]), block(dim, 1, [1, -1, 0.4], [0.1, 10, 0.1]))
    with pytest.raises(ouu.InputError, match="pieces overlap"):
        read_mesh((place(points), cells))


def test_a_hanging_node_in_single_precision_is_refused():
    for angle in np.linspace(0.1, 1.4, 8):
        points, cells = together(block(2, 1), block(2, 2, [1, 0]), merge=True)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        with pytest.raises(ouu.InputError, match="touch"):
            read_mesh(((points @ turn + 300).astype(np.float32), cells))


def test_faces_that_are_cut_along_different_diagonals_are_refused():
    left, (points, cells) = block(3, 1), block(3, 1)
    mirrored = points * [1, -1, 1] + [1, 1, 0], cells
    with pytest.raises(ouu.InputError, match="touch without sharing"):
        read_mesh(together(left, mirrored, merge=True))


def test_folds_among_boundary_nodes_and_repeated_cells_are_refused():
    points = np.array([[0, 0], [1, 0], [0.5, 1], [0.5, 0.5]])
    for cells in ([[0, 1, 2], [0, 1, 3]], [[0, 1, 2], [2, 1, 0]]):
        with pytest.raises(ouu.InputError, match="cells overlap"):
            read_mesh((points, cells))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_slits_flat_cells_and_pieces_with_one_common_node_are_sound(place, dim):
    slit = together(block(dim, 2), block(dim, 3, [1 + 1e-6, 0.1, 0.1]))
    flat = block(dim, 4, 0, [1e-6, 1, 1])
    for points, cells in (slit, flat, together(block(dim, 2), block(dim, 3, 1), merge=True)):
        assert len(read_mesh((place(points), cells)).mesh.cells) == len(cells)


@given(dim=st.sampled_from([2, 3]), seed=st.integers(0, 10**6), grading=st.sampled_from([1, 4]))
def test_any_choice_of_delaunay_cells_is_sound(dim, seed, grading):
    rng = np.random.default_rng(seed)
    points = rng.random((60, dim)) ** grading
    cells = Delaunay(points).simplices
    cells = cells[rng.random(len(cells)) < 0.6]
    assert len(read_mesh((points, cells)).mesh.cells) == len(cells)


@given(dim=st.integers(1, 3), counts=st.tuples(st.integers(1, 400), st.integers(1, 400)), seed=st.integers(0, 10**6))
def test_boxes_meet_as_when_all_pairs_are_tried(dim, counts, seed):
    rng = np.random.default_rng(seed)
    first, second = (Boxes(*np.sort(rng.integers(0, 30, (2, dim, count)), axis=0).astype(float)) for count in counts)
    meet = (first.low[:, :, None] <= second.high[:, None]) & (second.low[:, None] <= first.high[:, :, None])
    found = np.zeros(counts, int)
    for pairs in meeting_pairs(first, second):
        np.add.at(found, pairs, 1)
    assert np.array_equal(found, meet.all(axis=0))
