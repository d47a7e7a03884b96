"""Meshes from objects and files: the right names, or a message that names the cause."""

import itertools

import meshio
import numpy as np
import pytest
import skfem
import torch
from commands import ROOT
from mesh_tools import grid, in_space, part_measures, surface, volume, zone_measures

import ouu_torch as ouu
from ouu_torch.files.meshes import read_mesh, write_vtu
from ouu_torch.geometry.refine import refine

LSHAPE = ROOT / "conf/meshes/lshape.msh"


def _state(mesh, **conditions):
    domain = ouu.mesh_domain(mesh, 2)
    ones = torch.ones(len(domain.points), dtype=torch.float64)
    return ouu.Solve(domain, **conditions)(ones, ones)


def test_names_from_gmsh_vtu_and_scikit_fem_agree_with_predicates(tmp_path):
    inlet, mesh = (lambda x: x[:, 1] == 1), meshio.read(LSHAPE, "gmsh")
    expected = _state(LSHAPE, dirichlet={inlet: 2.0})
    assert expected.max() == 2
    meshio.Mesh(mesh.points, mesh.cells, cell_data={"tag": mesh.cell_data["gmsh:physical"]}).write(tmp_path / "m.vtu")
    named = skfem.MeshTri(mesh.points[:, :2].T.copy(), mesh.cells_dict["triangle"].T.copy())
    named = named.with_boundaries({"inlet": lambda x: x[1] == 1})
    edited = tmp_path / "edited.msh"
    edited.write_bytes(LSHAPE.read_text().replace("\n", "\r\n").encode("utf-16"))
    for source, name in (
        (LSHAPE, "inlet"),
        (edited, "inlet"),
        (mesh, "inlet"),
        (tmp_path / "m.vtu", "1"),
        (named, "inlet"),
    ):
        assert torch.allclose(_state(source, dirichlet={name: 2.0}), expected)


def test_named_subdomains():
    mesh = skfem.MeshTri().refined(2).with_subdomains({"west": lambda x: x[0] < 0.5})
    task = ouu.Problem(ouu.mesh_domain(mesh, 2), ouu.Matern(), 1.0, observed_region="west")
    assert ouu.estimate(task, 0.0, 1e-2).tracking == pytest.approx(0.25)


CORNERS = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
FAN = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])


@pytest.mark.parametrize(
    ("mesh", "cause"),
    [
        ((np.vstack([CORNERS, [0.5, 0]]), FAN), "a cell has no volume"),
        ((np.vstack([CORNERS, [1.5, 0.5]]), FAN), "cells overlap"),
        ((np.vstack([CORNERS, [0.5, np.nan]]), FAN), "not finite"),
        ((np.vstack([CORNERS, CORNERS]), np.array([[0, 1, 2], [4, 6, 7]])), "nodes coincide"),
        ((CORNERS, FAN), "beyond its 4"),
        ((np.eye(3), np.array([[0, 1, 2]])), "in a coordinate plane"),
        ((CORNERS, [[0, 1, 2], [0, 1]]), "rows of one length"),
        ((CORNERS, [[0.0, 1.0, 2.0]]), "integers"),
        ((CORNERS, np.zeros((0, 3), int)), "no cells"),
        (meshio.Mesh(CORNERS, [("triangle10", [[0] * 10])]), "triangle10 cells"),
        (skfem.MeshTri1DG.init_tensor(np.arange(4.0), np.arange(2.0), periodic=[0]), "continuous"),
        (3, "must be a path"),
        ("missing.msh", "Cannot read missing.msh"),
    ],
)
def test_bad_meshes_are_refused(mesh, cause):
    with pytest.raises(ouu.InputError, match=cause):
        ouu.mesh_domain(mesh)


@pytest.mark.filterwarnings("ignore:The points of a `mesh` will get no gradient")
def test_arrays_keep_their_order_as_tensors_and_lists():
    points, cells = np.vstack([CORNERS, [0.5, 0.5]]), FAN[::-1].copy()
    for source in ((points.tolist(), cells.tolist()), (torch.tensor(points, requires_grad=True), torch.tensor(cells))):
        mesh = read_mesh(source).mesh
        assert (mesh.points.tolist(), mesh.cells.tolist()) == (points.tolist(), cells.tolist())


@pytest.mark.parametrize("axes", [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2)])
def test_lines_and_sections_go_back_where_they_came_from(tmp_path, axes):
    points, cells = grid(*[2] * len(axes))
    placed = np.full((len(points), 3), 5e6)
    placed[:, axes] = points
    named = read_mesh((placed, cells))
    assert (named.axes, named.mesh.points.tolist()) == (axes, points.tolist())
    write_vtu(tmp_path / "r.vtu", torch.tensor(points), torch.tensor(named.mesh.cells), {}, named.axes)
    assert np.array_equal(meshio.read(tmp_path / "r.vtu").points[:, axes], points)
    with pytest.raises(ouu.InputError, match="no folder"):
        write_vtu(tmp_path / "missing" / "r.vtu", torch.tensor(points), torch.tensor(named.mesh.cells), {})


def strip(**arrays):
    """Four cells of area 1/4 in a row."""
    points, quads = grid(4, 1)
    return read_mesh(meshio.Mesh(points, [("quad", quads)], cell_data={key: [x] for key, x in arrays.items()}))


def test_a_bare_number_means_the_material():
    zones = zone_measures(strip(layer=[1, 2, 2, 2], MaterialIDs=[0, 0, 1, 1], bulk_element_ids=[0, 1, 2, 3]))
    expected = {"0": 0.5, "1": 0.5, "2": 0.75, "MaterialIDs:0": 0.5, "MaterialIDs:1": 0.5}
    assert zones == pytest.approx(expected | {"layer:1": 0.25, "layer:2": 0.75})


def test_a_number_that_two_arrays_have_is_unusable():
    named = strip(layer=[1, 2, 2, 2], rock=[1, 1, 3, 3])
    assert "1" not in named.zones
    assert "layer:1 or rock:1" in named.unusable["1"]
    assert zone_measures(named)["3"] == pytest.approx(0.5)


def test_names_cannot_act_in_a_terminal():
    assert set(strip(**{"süd\x1b[2J\n": [1, 1, 1, 1]}).zones) == {"1", "süd\\x1b[2J\\n:1"}


@pytest.mark.parametrize(
    ("dim", "chosen", "expected"),
    [
        (1, lambda x: x[0] < 0.3, {0: 2}),
        (2, lambda x: (x[0] == 0) | (x[1] == 1), {1: 2}),
        (2, lambda x: (x[0] == 0) | (x[1] == 0), {1: 2}),
        (2, lambda x: x[0] == 0.5, {1: 1}),
        (2, lambda x: (x[0] == 0) | ((x[0] == 0.5) & (x[1] == 0.5)), {1: 1, 0: 1}),
        (3, lambda x: (x[0] == 0) | (x[2] == 1), {2: 2}),
        (3, lambda x: x[0] == 0.5, {2: 1}),
        (3, lambda x: (x[0] == 0.5) & (x[1] == 0.5), {1: 1}),
    ],
)
def test_node_sets_become_faces_edges_or_points(dim, chosen, expected):
    points, cells = grid(*[4] * dim)
    sets = {"set": np.flatnonzero(chosen(points.T)), "all": np.arange(len(points))}
    named = read_mesh(
        meshio.Mesh(in_space(points), [(["line", "quad", "hexahedron"][dim - 1], cells)], point_sets=sets)
    )
    assert part_measures(named) == pytest.approx({("set", key): value for key, value in expected.items()})
    assert "every node" in named.unusable["all"]


def test_a_line_that_is_no_edge_is_unusable():
    points, quads = grid(2, 2)
    blocks, sets = [("quad", quads), ("line", [[0, 2], [3, 4]])], {"long": [None, [0]], "river": [None, [1]]}
    named = read_mesh(meshio.Mesh(points, blocks, cell_sets=sets))
    assert part_measures(named) == pytest.approx({("river", 1): 0.5})
    assert "(0, 0.5) is no edge" in named.unusable["long"]


KINDS = ["Tri1", "Tri2", "Quad1", "Quad2", "Tet1", "Tet2", "Hex1", "Hex2"]


@pytest.mark.parametrize(
    ("kind", "suffix"), [("Line1", None), ("Line1", ".vtu"), *itertools.product(KINDS, [None, ".vtk", ".msh", ".xdmf"])]
)
def test_scikit_fems_names(tmp_path, kind, suffix):
    straight = getattr(skfem, f"Mesh{kind[:-1]}1")
    dim = straight().dim()
    mesh = getattr(skfem, f"Mesh{kind}").from_mesh(straight.init_tensor(*[np.linspace(0, 1, 3)] * dim))
    planes = {f"{axis}at{x}": (axis, x) for axis in range(dim) for x in (0, 0.5, 1)}
    facets = {name: np.flatnonzero((mesh.p[axis, mesh.facets] == x).all(axis=0)) for name, (axis, x) in planes.items()}
    mesh = mesh.with_boundaries(facets).with_subdomains({"west": lambda x: x[0] < 0.5})
    if suffix:
        with np.printoptions(legacy="1.25"):
            mesh.save(tmp_path / f"m{suffix}")
    named = read_mesh(tmp_path / f"m{suffix}" if suffix else mesh)
    assert (volume(named), surface(named), named.mesh.bulges) == (pytest.approx(1), pytest.approx(2 * dim), None)
    assert zone_measures(named)["west"] == pytest.approx(0.5)
    assert part_measures(named) == pytest.approx({(name, dim - 1): 1 for name in planes})
    for name, (axis, x) in planes.items():
        assert (named.mesh.points[named.parts[name][0], axis] == x).all()


def test_scikit_fems_wedges_and_curves():
    wedges = (skfem.MeshTri() * skfem.MeshLine()).with_boundaries({"side": lambda x: x[0] == 0})
    assert part_measures(read_mesh(wedges)) == pytest.approx({("side", 2): 1})
    disk = refine(refine(read_mesh(skfem.MeshTri2.init_circle(2)))[0])[0]
    assert volume(disk) == pytest.approx(np.pi, rel=2e-3)
