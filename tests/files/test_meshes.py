"""Meshes from objects and files: the right names, or a message that names the cause."""

import meshio
import numpy as np
import pytest
import skfem
import torch
from commands import ROOT

import ouu_torch as ouu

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
        ((np.eye(3), np.array([[0, 1, 2]])), "xy-plane"),
        (meshio.Mesh(CORNERS, [("quad", [[0, 1, 2, 3]])]), "quad cells"),
        (skfem.MeshQuad(), "straight segments"),
        ("missing.msh", "Cannot read missing.msh"),
    ],
)
def test_bad_meshes_are_refused(mesh, cause):
    with pytest.raises(ouu.InputError, match=cause):
        ouu.mesh_domain(mesh)
