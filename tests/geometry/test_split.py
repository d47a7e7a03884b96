"""Cells that are not simplices keep their volume and fit together, and second-order cells keep their curves."""

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_tools import CUBE, grid, part_measures, surface, volume

import ouu_torch as ouu
from ouu_torch.files.meshes import read_mesh, read_mesh_values
from ouu_torch.geometry.refine import refine

DART = np.array([[0, 0], [2, 1], [0, 2], [1.6, 1]])  # Its area is 0.4.


@given(st.integers(0, 10**6))
def test_mixed_solids_fit_together_however_they_are_numbered(seed):
    rng = np.random.default_rng(seed)
    points, cubes = grid(3, 3, 3)
    inner = ((points > 0) & (points < 1)).all(axis=1)
    points[inner] += rng.uniform(-0.1, 0.1, (inner.sum(), 3))
    columns = cubes.reshape(9, 3, 8)
    kinds = rng.permutation(9) % 3
    whole, halved, hollow = (columns[kinds == kind].reshape(-1, 8) for kind in range(3))
    wedges = halved[:, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6)
    faces = hollow[:, [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]]
    pyramids = np.c_[faces.reshape(-1, 4), len(points) + np.arange(len(hollow)).repeat(6)]
    points = np.vstack([points, points[hollow].mean(axis=1)])
    wall = cubes[:9][:, [0, 3, 7, 4]]
    order = rng.permutation(len(points))
    blocks = {"hexahedron": whole, "wedge": wedges, "pyramid": pyramids, "quad": np.roll(wall, seed, axis=1)}
    blocks = [(kind, order.argsort()[nodes]) for kind, nodes in blocks.items()]
    named = read_mesh(meshio.Mesh(points[order], blocks, cell_sets={"wall": [None, None, None, np.arange(9)]}))
    assert (volume(named), surface(named)) == pytest.approx((1, 6))
    assert part_measures(named) == pytest.approx({("wall", 2): 1})


@pytest.mark.parametrize("first", range(4))
@pytest.mark.parametrize("turn", [0, 1.5, 3, 4.5])
def test_darts_and_their_prisms_are_cut_through_the_reflex_corner(first, turn):
    dart = DART @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    ring = np.roll(np.arange(4), first)
    assert volume(read_mesh((dart, [ring]))) == pytest.approx(0.4)
    assert volume(read_mesh((dart, [ring[::-1]]))) == pytest.approx(0.4)
    prism = np.vstack([np.c_[dart, np.zeros(4)], np.c_[dart, np.ones(4)]])
    assert volume(read_mesh((prism, [[*ring, *ring + 4]]))) == pytest.approx(0.4)


def test_a_bow_tie_is_refused():
    with pytest.raises(ouu.InputError, match="overlap"):
        read_mesh(([[0, 0], [1, 0], [0, 1], [1.2, 1]], [[0, 1, 2, 3]]))


def test_thin_layers_that_follow_rough_ground_split():
    rng = np.random.default_rng(0)
    points, cubes = grid(6, 6, 3)
    points = points * [600, 600, 0.3] + [5e5, 5e6, 300]
    points[:, 2] += rng.uniform(0, 20, 49).repeat(4)
    order = rng.permutation(len(points))
    assert volume(read_mesh((points[order], order.argsort()[cubes]))) == pytest.approx(600 * 600 * 0.3, rel=1e-5)


def test_cells_that_repeat_nodes_are_the_smaller_cells_that_they_stand_for():
    points, (cube,) = grid(1, 1, 1)
    named = read_mesh((points, cube[[[0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]]]))
    assert (volume(named), surface(named)) == pytest.approx((1, 6))
    assert volume(read_mesh((DART, [[0, 1, 2, 2]]))) == pytest.approx(2)


@pytest.mark.parametrize("base", [[0, 1, 2, 3], [1, 2, 3, 0]])
def test_a_hexahedron_follows_the_tetrahedra_on_its_face(base):
    points, (cube,) = grid(1, 1, 1)
    a, b, c, d = cube[base]
    blocks = [("hexahedron", [cube]), ("tetra", [[a, b, c, 8], [a, c, d, 8]])]
    assert volume(read_mesh(meshio.Mesh(np.vstack([points, [0.5, 0.5, -1]]), blocks))) == pytest.approx(4 / 3)


def test_badly_bent_hexahedra_split_and_added_nodes_get_values(tmp_path):
    corners = CUBE + np.random.default_rng(0).uniform(-0.45, 0.45, (1000, 8, 3))
    neighbours = [[1, 3, 4], [2, 0, 5], [3, 1, 6], [0, 2, 7], [7, 5, 0], [4, 6, 1], [5, 7, 2], [6, 4, 3]]
    corners = corners[(np.linalg.det(corners[:, neighbours] - corners[:, :, None]) > 0).all(axis=1)]
    points = (corners + 2 * np.arange(len(corners))[:, None, None]).reshape(-1, 3)
    data = {"point_data": {"u": points @ [1, 2, 3]}, "cell_data": {"k": [np.arange(len(corners), dtype=float)]}}
    meshio.Mesh(points, [("hexahedron", np.arange(len(points)).reshape(-1, 8))], **data).write(tmp_path / "m.vtu")
    values = read_mesh_values(tmp_path / "m.vtu")
    assert len(values.points) > len(points)
    assert np.allclose(values.point_data["u"], values.points @ [1, 2, 3])
    assert np.array_equal(values.cell_data["k"], values.points[values.cells].mean(axis=(1, 2)) // 2)
    assert len(read_mesh(tmp_path / "m.vtu").mesh.facets) == 12 * len(corners)


def arch(height):
    """A triangle whose lower edge is a parabola."""
    return np.array([[0, 0], [1, 0], [0.5, 1], [0.5, height], [0.75, 0.5], [0.25, 0.5]]), [np.arange(6)]


def test_refinement_follows_a_parabola():
    named = read_mesh(arch(-0.3))
    for _ in range(5):
        named = refine(named)[0]
    assert volume(named) == pytest.approx(0.5 + 2 / 3 * 0.3, rel=1e-3)


def test_straight_second_order_cells_have_no_bulges():
    points, cells = arch(0)
    points[3, 0] = 0.25
    assert read_mesh((points, cells)).mesh.bulges is None


@pytest.mark.parametrize("height", [0.51, 1.5])
def test_a_curve_that_leaves_its_cell_is_refused(height):
    assert read_mesh(arch(0.49)).mesh.bulges is not None
    with pytest.raises(ouu.InputError, match=r"at \(0.5, 0.333333\).*inside out"):
        read_mesh(arch(height))
