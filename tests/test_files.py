"""Data and mesh files: the clean file's result, or a message that names the cause."""

import meshio
import numpy as np
import pytest
import torch
from commands import ROOT, SMALL, call, result
from common import problem, random
from hypothesis import given
from hypothesis import strategies as st

import ouu_torch as ouu
from ouu_torch.files.table import read_table

SQUARE, LSHAPE = ouu.unit_box(2, 2), ROOT / "conf/meshes/lshape.msh"
CLEAN = "x,y,value\n0,0,1.5\n1,0,1001.5\n0,1,-0.75\n1,1,999.25\n"


def linear(points):
    return 1.5 + 1000 * points[:, 0] - 2.25 * points[:, 1]


def write(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        ("Températures, 3 März\n\n" + CLEAN.replace("value", "T (°C)")).encode("cp1252"),
        "Survey;;\n;;\n X [m] ; Y [m] ;Z\n0;0;1,5\n;;\n1;0;1.001,5\n0;1;−0,75\n\n1;1;999,25\n",
        'Value,y,X,\r1.5,0,0,\r"1,001.5",0,1,\r-7.5E-1,1,0,\r+999.25,1,1,',
        'x,y,value\n0,0,"1,5"\n1,0,"1 001,5"\n0,1,"-0,75"\n1,1,"999,25"\n',
        ",x,y,z,u\n0,0,0,0,1.5\n1,1,0,0,1001.5\n2,0,1,0,-0.75\n3,1,1,0,999.25\n",
        "# x y value\n0 0   1.5\n1 0 1001.5\n# halfway\n0 1 -0.75\n1 1 999.25\n",
        CLEAN.partition("\n")[2],
        CLEAN.replace("value\n", "value\nm,m,W/m2\n"),
        CLEAN + "0.3,0.4,300.6\n0,0,1.5\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    function = ouu.read_data(write(tmp_path, "g.csv", content), SQUARE)
    assert torch.allclose(function(SQUARE.points), linear(SQUARE.points))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x;y;value\n0;0;1,500\n1;0;2\n0;1;2\n1;1;2\n", "line 2: 1,500 may have a decimal mark or a thousands"),
        ("x;y;value\n0;0;1,5\n1;0;2.25\n", "line 3: value is '2.25'"),
        (CLEAN.replace("1.5\n", "1,5\n"), "line 2: more cells"),
        (CLEAN.replace("-0.75", ""), "line 4: value is ''"),
        (CLEAN.replace("-0.75", "NaN"), "line 4: value is 'NaN'"),
        (CLEAN + "#N/A,0.5,1\n", "line 6: x is '#N/A'"),
        (CLEAN.replace("x,y", "lat,lon"), "cannot tell the columns"),
        ("0,0,NaN\n" + CLEAN.partition("\n")[2], "line 1: cannot tell the columns"),
        ("x,y,a,b\n0,0,1,2\n", "Name the column"),
        ("x,y,x\n0,0,1\n", "two columns named 'x'"),
        ("x,a,b\n0,0,1\n", "no column 'y'"),
        ("x,y,z,u\n0,0,0,1\n0,0,1,1\n", "varies along 3 axes"),
        (CLEAN + "0,0,7\n", r"two values at \(0, 0\)"),
        (CLEAN.replace("1,1,999.25\n", ""), "does not cover the point"),
        (CLEAN.replace("\n1,", "\n0.9,"), "does not cover the point"),
        ("x,y,value\n0,0,1\n1,1,1\n", "do not span 2 dimensions"),
        ("x,y,value\n", "no rows"),
        ("", "no table"),
    ],
)
def test_ambiguous_and_wrong_tables_are_refused(tmp_path, content, cause):
    with pytest.raises(ouu.InputError, match=cause):
        problem(2, target=ouu.read_data(write(tmp_path, "g.csv", content), SQUARE))


@given(
    rows=st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3), min_size=1, max_size=6),
    order=st.permutations(range(3)),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
    title=st.sampled_from(["", "Run 7, März", "# exported"]),
)
def test_any_table_comes_back(tmp_path_factory, rows, order, dialect, encoding, newline, title):
    table = [["X", "y", "Heat"], *([repr(x).replace(".", dialect[1]) for x in row] for row in [*rows, (0.5, 0.5, 0.5)])]
    text = newline.join([title, *(dialect[0].join(row[k] for k in order) for row in table)])
    points, values = read_table(write(tmp_path_factory.mktemp("t"), "g.csv", text.encode(encoding)), 2, None)
    assert np.column_stack([points, values])[:-1].tolist() == [list(row) for row in rows]


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".npz", ".msh", ".vtu"])
@given(st.binary(max_size=200))
def test_any_bytes_give_an_input_error(tmp_path_factory, suffix, content):
    with pytest.raises(ouu.InputError):
        ouu.read_data(write(tmp_path_factory.mktemp("t"), f"g{suffix}", content), SQUARE)(SQUARE.points)


def test_grids_span_the_bounding_box_and_are_indexed_x_first(tmp_path):
    domain = ouu.box([(1, 3), (-1, 0)], 2, 2)
    nodes = torch.cartesian_prod(torch.linspace(1, 3, 5), torch.linspace(-1, 0, 3)).double()
    np.save(tmp_path / "g.npy", linear(nodes).reshape(5, 3).numpy())
    assert torch.allclose(ouu.read_data(tmp_path / "g.npy", domain)(domain.points), linear(domain.points))
    with pytest.raises(ouu.InputError, match="grid with 1 axes"):
        ouu.read_data(tmp_path / "g.npy", ouu.unit_box(1))


def test_point_data_covers_its_mesh_and_no_more(tmp_path):
    mesh = meshio.read(LSHAPE, "gmsh")
    data = {"heat": linear(mesh.points), "other": mesh.points[:, 0]}
    meshio.Mesh(mesh.points, [("triangle", mesh.cells_dict["triangle"])], data).write(tmp_path / "g.vtu")
    domain = ouu.mesh_domain(tmp_path / "g.vtu", 3)
    function = ouu.read_data(tmp_path / "g.vtu", domain, "heat")
    assert torch.allclose(function(domain.points), linear(domain.points))
    with pytest.raises(ouu.InputError, match="does not cover"):
        function(SQUARE.points)
    with pytest.raises(ouu.InputError, match="scalars are: heat, other"):
        ouu.read_data(tmp_path / "g.vtu", domain)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_results_round_trip_through_vtu(tmp_path, dim):
    estimate = ouu.estimate(problem(2, dim=dim), random(9**dim), 1e-2)
    estimate.write_vtu(tmp_path / "r.vtu")
    domain = ouu.mesh_domain(tmp_path / "r.vtu")
    assert torch.equal(domain.points, estimate.points)
    assert torch.allclose(ouu.read_data(tmp_path / "r.vtu", domain, "gradient")(domain.points), estimate.gradient)


def test_files_and_earlier_runs_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "g.csv", "x,y,low,high\n0,0,0,0\n1,0,0,1\n0,1,0,0\n1,1,0,1\n")
    assert call("train", *SMALL, "problem.target=g.csv:high", "hydra.run.dir=first") == 0
    assert result("first")["objective"] == pytest.approx(
        ouu.minimize(problem(2, target=lambda x: x[:, 0]), 1e-4).objective
    )
    for k, control in enumerate(["first", "first/result.npz:control", "first/result.vtu:control"]):
        assert call("gradient", *SMALL, "problem.target=x", f"problem.control={control}", f"hydra.run.dir={k}") == 0
        assert result(str(k))["gradient_norm"] < 3e-4
