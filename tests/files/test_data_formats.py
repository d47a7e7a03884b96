"""Data in arrays, rasters, workbooks and mesh files, and formats that are not read."""

import io
import pickle
import zipfile

import meshio
import numpy as np
import openpyxl
import pytest
import torch
from commands import ROOT, SMALL, call, result
from common import problem, random
from hypothesis import given
from hypothesis import strategies as st

import ouu_torch as ouu
from ouu_torch.files.data import read_function, workbook
from ouu_torch.files.data.dates import Calendar
from ouu_torch.geometry.interpolate import Edge
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.geometry.named import NamedMesh

SQUARE, LSHAPE = ouu.unit_box(2, 2), ROOT / "conf/meshes/lshape.msh"
ROWS = [(0, 0, 1.5), (1, 0, 1001.5), (0, 1, -0.75), (1, 1, 999.25)]


def linear(points):
    return 1.5 + 1000 * points[:, 0] - 2.25 * points[:, 1]


def write(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def at(function, *points):
    return function(torch.tensor(points, dtype=torch.float64)).tolist()


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".npz", ".xlsx", ".other", ".msh", ".vtu"])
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


@pytest.mark.slow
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


def test_cell_values_are_constant_on_their_cells(tmp_path):
    corners = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]]
    meshio.Mesh(corners, [("triangle", [[0, 1, 2], [0, 2, 3]])], cell_data={"k": [[3.0, 7.0]]}).write(
        tmp_path / "g.vtu"
    )
    function = pickle.loads(pickle.dumps(ouu.read_data(tmp_path / "g.vtu", SQUARE)))
    assert at(function, (0.51, 0.5), (0.5, 0.51), (1, 0)) == [3, 7, 3]
    with pytest.raises(ouu.InputError, match="2-D mesh along x, y, but the domain is 3-D"):
        ouu.read_data(tmp_path / "g.vtu", ouu.unit_box(3, 1))


@given(
    shape=st.tuples(st.integers(1, 5), st.integers(1, 5)),
    anchor=st.sampled_from(["corner", "center"]),
    case=st.sampled_from([str.lower, str.upper]),
    per_line=st.integers(1, 7),
    decimal=st.sampled_from(".,"),
    newline=st.sampled_from(["\n", "\r\n"]),
)
def test_any_esri_grid_comes_back(tmp_path_factory, shape, anchor, case, per_line, decimal, newline):
    (rows, columns), east, north = shape, 512_000, 5_800_000
    values, start = np.random.default_rng(0).normal(size=shape).ravel().tolist(), 5.0 * (anchor == "center")
    lines = [f"ncols {columns}", f"nrows  {rows}", f"xll{anchor} {east + start}", f"yll{anchor} {north + start}"]
    lines += ["cellsize\t10", *(" ".join(map(str, values[k : k + per_line])) for k in range(0, len(values), per_line))]
    path = write(tmp_path_factory.getbasetemp(), "g.asc", case(newline.join(lines)).replace(".", decimal))
    domain = ouu.box([(east, east + 10 * columns), (north, north + 10 * rows)], 2, 1)
    centres = [(east + 10 * column + 5, north + 10 * (rows - row) - 5) for row, column in np.ndindex(shape)]
    function = ouu.read_data(path, domain)
    assert at(function, *centres, (east, north + 10 * rows)) == pytest.approx([*values, values[0]])


def test_a_rasters_gaps_are_bridged_inside_and_not_extrapolated_outside(tmp_path):
    x, y = np.meshgrid(np.arange(10) + 0.5, np.arange(10)[::-1] + 0.5)
    values = np.where((x > 7) | ((abs(x - 3) < 1) & (abs(y - 5) < 2)), 0, x + 2 * y)
    header = "ncols 10\nnrows 10\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value 0"
    np.savetxt(tmp_path / "g.asc", values, header=header, comments="")
    with pytest.warns(ouu.InputWarning, match="Skipped 38 of 100 cells"):
        function = ouu.read_data(tmp_path / "g.asc", ouu.box([(0, 10), (0, 10)], 4, 3))
    assert at(function, (3, 5), (2.2, 6.9), (1, 1), (7, 5)) == pytest.approx([13, 16, 3, 16.5])
    with pytest.raises(ouu.InputError, match="`fill`=nearest"):
        at(function, (9, 5))


@given(shape=st.tuples(*[st.integers(1, 3)] * 3), column=st.sampled_from([0, 1]))
def test_any_gslib_grid_comes_back(tmp_path_factory, shape, column):
    centres = [(0.5 + x, 1 + 2 * y, 2 + 4 * z) for z, y, x in np.ndindex(shape[::-1])]
    rows = "".join(f"{k} {-k}\n" for k in range(len(centres)))
    header = f"Realization\n2 {shape[0]} {shape[1]} {shape[2]} 0.5 1 2 1 2 4 1\nup\ndown\n"
    path = write(tmp_path_factory.getbasetemp(), "g.out", header + rows)
    function = ouu.read_data(path, ouu.unit_box(3, 1), ["up", "down"][column])
    assert at(function, *centres) == pytest.approx((-1) ** column * np.arange(len(centres)))


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@given(values=st.lists(st.floats(-90, 90), min_size=4, max_size=4), margin=st.integers(0, 2), as_text=st.booleans())
def test_any_sheet_comes_back(tmp_path_factory, values, margin, as_text):
    cells = [f"{values[0]:.12f}".replace(".", ",") if as_text else values[0], *values[1:]]
    rows = [("Heads",), (), ("Well", "Northing", "Easting", "Head\n(m)")]
    rows += [(f"BH {x}{y}", y, x, cell) for (x, y, _), cell in zip(ROWS, cells, strict=True)]
    rows = [(None,) * margin + row for row in rows]
    path = save_workbook(tmp_path_factory.getbasetemp() / "g.xlsx", notes=[("Made up",)], heads=rows)
    assert at(ouu.read_data(path, SQUARE), *(row[:2] for row in ROWS)) == pytest.approx(values, abs=1e-11)


def test_one_of_several_sheets_is_named(tmp_path, monkeypatch):
    spring, autumn = [("x", "y", "a"), *ROWS], [("x", "y", "a", "b"), *((*row, 7) for row in ROWS)]
    path = save_workbook(tmp_path / "g.xlsx", spring=spring, autumn=autumn)
    with pytest.raises(ouu.InputError, match="tables on the sheets spring, autumn"):
        ouu.read_data(path, SQUARE)
    assert at(ouu.read_data(path, SQUARE, "spring"), (0, 0)) == [1.5]
    assert at(ouu.read_data(path, SQUARE, "autumn!b"), (0, 0)) == [7]
    monkeypatch.setattr(workbook, "MAX_UNPACKED", 1_000_000)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2_000_000))
    with pytest.raises(ouu.InputError, match="unpacks to 2 MB, and the limit is 1 MB"):
        ouu.read_data(path, SQUARE, "spring")


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        *((f"g.{suffix}", b"\1", kind) for suffix, kind in [("mat", "MATLAB"), ("nc", "NetCDF"), ("shp", "shapefile")]),
        ("g.xls", b"\1", "Excel"),
        ("g.ods", b"PK\3\4", "OpenDocument"),
        ("g.parquet", b"PAR1", "Parquet"),
        ("g.h5", b"\x89HDF", "HDF"),
        ("g.xlsx", b"\xd0\xcf\x11\xe0", "encrypted"),
        ("g.grd", b"DSAA\n2 2", "Surfer"),
        ("g.csv.xz", b"\xfd7zXZ", "archive"),
        ("g.bin", np.arange(9.0).tobytes(), "binary"),
    ],
)
def test_other_formats_are_named_with_a_remedy(tmp_path, name, content, kind):
    with pytest.raises(ouu.InputError, match=rf"{kind}.*\.csv") as refusal:
        ouu.read_data(write(tmp_path, name, content), SQUARE)
    assert "damaged" not in str(refusal.value)


def test_a_result_with_cells_beyond_its_points_is_refused(tmp_path):
    np.savez(content := io.BytesIO(), points=np.eye(3)[:, :2], cells=[[0, 1, 3]], control=np.ones(3))
    with pytest.raises(ouu.InputError, match="their simplices as cells"):
        ouu.read_data(write(tmp_path, "g.npz", content.getvalue()), SQUARE)


@pytest.mark.parametrize(
    ("header", "row"),
    [("z,x,head", "{1},{0},{2}"), ("x,y,z,head", "{0},7,{1},{2}"), ("x,Elevation,head", "{},{},{}"), ("", "{},{},{}")],
)
def test_a_section_takes_its_own_axes(tmp_path, header, row):
    section = NamedMesh(Mesh.from_cells(SQUARE.points.numpy(), SQUARE.cells.numpy()), axes=(0, 2))
    path = write(tmp_path, "g.csv", "\n".join([header, *(row.format(*cells) for cells in ROWS)]))
    assert torch.allclose(
        read_function(path, section, None, Edge(), None, Calendar())(SQUARE.points), linear(SQUARE.points)
    )
