"""Values at points: triangulation, map coordinates, the edge, and lines."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, Delaunay

import ouu_torch as ouu
from ouu_torch.files.data import read_function
from ouu_torch.files.data.dates import Calendar
from ouu_torch.geometry.delaunay import plane_delaunay
from ouu_torch.geometry.interpolate import Edge
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.geometry.named import NamedMesh

SQUARE = ouu.unit_box(2, 3)


@pytest.fixture
def read(tmp_path):
    def read(points, values, domain, digits="%.17g", **options):
        np.savetxt(tmp_path / "g.xyz", np.column_stack([points, values]), digits)
        return ouu.read_data(tmp_path / "g.xyz", domain, **options)

    return read


def at(function, points):
    return function(torch.tensor(np.array(points, float))).numpy()


def test_the_plane_triangulation_is_qhulls():
    points = np.random.default_rng(0).normal(size=(3000, 2))
    assert set(map(frozenset, plane_delaunay(points))) == set(map(frozenset, Delaunay(points).simplices))


@given(st.sets(st.tuples(st.integers(0, 7), st.integers(0, 7))))
def test_points_on_common_lines_and_circles_are_tiled(chosen):
    points = np.array(sorted(chosen | {(0, 0), (7, 0), (3, 2)}), float)
    triangles = plane_delaunay(points)
    areas = np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]]) / 2
    assert areas.min() > 0.49
    assert areas.sum() == pytest.approx(ConvexHull(points).volume)
    assert len(np.unique(triangles)) == len(points)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("origin", [0, 5.8e6, 32.5e6])
def test_nests_of_wells_keep_their_values_at_map_coordinates(read, dim, origin):
    rng = np.random.default_rng(1)
    nests = rng.random((20, dim)) * 500
    points = np.vstack([nests, nests + 0.2, *(nests + 0.5 * axis for axis in np.eye(dim))]) + origin
    heads = rng.normal(300, 1, len(points))
    function = read(points, heads, ouu.box([(origin, origin + 500)] * dim, 2, 1))
    assert np.abs(at(function, points) - heads).max() < 1e-6


def test_data_may_stop_half_a_cell_short(read):
    centres = [(x, y) for x in (0.125, 0.375, 0.625, 0.875) for y in (0.125, 0.375, 0.625, 0.875)]
    function = read(centres, [x for x, _ in centres], SQUARE)
    assert at(function, [(0, 0), (0.5, 1), (1, 0.3)]) == pytest.approx([0.125, 0.5, 0.875])
    with pytest.raises(ouu.InputError, match=r"does not cover the point \(1.01, 0.3\).*`fill`=nearest"):
        at(function, [(1.01, 0.3)])
    centroids = SQUARE.points[SQUARE.cells].mean(dim=1)
    assert np.allclose(read(centroids, np.ones(len(centroids)), SQUARE)(SQUARE.points), 1)


def test_data_may_stop_within_its_rounding(read):
    domain = ouu.box([(0, 1 / 3)], 4, 10)
    function = read(np.arange(334) / 1000, np.ones(334), domain, "%.3f")
    assert np.allclose(at(function, [[0.3339]]), 1)
    with pytest.raises(ouu.InputError, match="does not cover"):
        at(function, [[0.3342]])


def test_a_thin_domain_is_judged_along_each_axis(read):
    top = [(x, y) for x in (0, 1000) for y in (9, 10)]
    with pytest.raises(ouu.InputError, match="does not cover"):
        at(read(top, np.ones(4), ouu.box([(0, 1000), (0, 10)], 4, 2)), [(500, 0)])


def test_fill_gives_the_nearest_value_but_hides_no_wrong_units(read):
    wells = np.array([(0.4, 0.4), (0.6, 0.4), (0.5, 0.6)])
    function = read(wells, [1, 2, 3], SQUARE, fill="nearest")
    assert at(function, [(0, 0), (1, 0), (0.5, 1), (0.5, 0)]) == pytest.approx([1, 2, 3, 1.5])
    with pytest.raises(ouu.InputError, match="too far apart"):
        read(wells + 5e5, [1, 2, 3], SQUARE, fill="nearest")
    with pytest.warns(ouu.InputWarning, match="Check the units"):
        read(wells / 1000, [1, 2, 3], SQUARE, fill="nearest")
    with pytest.raises(ouu.InputError, match="`fill` must be one of"):
        read(wells, [1, 2, 3], SQUARE, fill="linear")


@pytest.mark.parametrize("gauges", [[0, 0.4, 1], [0, 0.7, 1.2, 2], [0.03, 1.97, 0.9]])
def test_gauges_along_the_left_side_and_round_the_corner(read, gauges):
    def bank(s):
        return np.column_stack([np.maximum(s - 1, 0), np.minimum(s, 1)])

    gauges = np.array(gauges)
    function = pickle.loads(pickle.dumps(read(bank(gauges), 300 + gauges, SQUARE)))
    stations = np.linspace(gauges.min(), gauges.max(), 41)
    assert at(function, bank(stations)) == pytest.approx(300 + stations, abs=1e-12)
    with pytest.raises(ouu.InputError, match="does not cover"):
        ouu.Problem(SQUARE, ouu.Matern(), function)
    with pytest.raises(ouu.InputError, match="does not cover"):
        at(function, [(1, 0.2)])


def test_gauges_along_a_meandering_bank_at_map_coordinates(read):
    box = ouu.box([(0, 1000), (0, 3000)], (32, 2), 1)
    points = box.points.numpy().copy()
    on_bank = points[:, 1] == 0
    points[:, 1] += 200 * np.sin(points[:, 0] / 80)
    points += [5e5, 5.8e6]
    bank = points[on_bank][points[on_bank, 0].argsort()]
    heads = 300 - 1e-3 * np.append(0, np.linalg.norm(np.diff(bank, axis=0), axis=1).cumsum())
    domain = ouu.mesh_domain((points, box.cells.numpy()), 2)
    function = read(bank[::8], heads[::8], domain)
    assert at(function, bank) == pytest.approx(heads, abs=1e-9)
    assert at(function, (bank[1:] + bank[:-1]) / 2) == pytest.approx((heads[1:] + heads[:-1]) / 2, abs=1e-9)


def test_gauges_along_a_named_inner_line_and_upstream_of_it(tmp_path):
    points, cells = SQUARE.points.numpy(), SQUARE.cells.numpy()
    course = np.array([(0, 4), (4, 4), (4, 12), (10, 12), (10, 4), (16, 4)]) / 16
    arc = np.append(0, np.abs(np.diff(course, axis=0)).sum(axis=1).cumsum())
    stations = np.arange(33) / 16
    river = np.column_stack([np.interp(stations, arc, coordinate) for coordinate in course.T])
    nodes = np.linalg.norm(points - river[:, None], axis=2).argmin(axis=1)
    site = NamedMesh(Mesh.from_cells(points, cells), parts={"river": (np.column_stack([nodes[:-1], nodes[1:]]),)})
    gauges = [(-0.5, 0.25, -0.5), *((*river[k], stations[k]) for k in (6, 24, 32))]
    np.savetxt(tmp_path / "g.txt", gauges)
    assert at(read_function(tmp_path / "g.txt", site, None, Edge(), None, Calendar()), river) == pytest.approx(stations)


def test_a_transect_with_rounded_coordinates_is_a_line(read):
    s = np.array([0, 1 / 7, 3 / 7, 6 / 7, 1])
    function = read(np.column_stack([s, 0.2 + s / 3]), s**2, SQUARE, "%.4f")
    assert at(function, [(2 / 7, 0.2 + 2 / 21)]) == pytest.approx(5 / 49, abs=2e-4)


@pytest.mark.parametrize("slope", [0, 0.3])
def test_values_on_a_plane_in_space(read, slope):
    rng, cube = np.random.default_rng(0), ouu.unit_box(3, 2)
    plane = np.array([[1, 0, slope], [0, 1, 0]])
    known, wanted = np.vstack([list(np.ndindex(2, 2)), rng.random((9, 2))]), rng.random((20, 2))
    function = read(known @ plane, known @ [1, 2], cube)
    assert at(function, wanted @ plane) == pytest.approx(wanted @ [1, 2])
    with pytest.raises(ouu.InputError, match="does not cover"):
        function(cube.points)
