"""The parsers of mesh files: what others write comes back, and anything else gives an InputError."""

import base64
import os
import warnings
import zlib

import h5py
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_tools import grid, in_space, part_measures, surface, volume, zone_measures

import ouu_torch as ouu
from ouu_torch.files.meshes import read_mesh, read_mesh_values

WRITERS = {
    "text.vtu": {"binary": False},
    "plain.vtu": {"compression": None},
    "zlib.vtu": {"header_type": "UInt64"},
    "lzma.vtu": {"compression": "lzma"},
    "text4.vtk": {"file_format": "vtk42", "binary": False},
    "binary4.vtk": {"file_format": "vtk42"},
    "text5.vtk": {"binary": False},
    "binary5.vtk": {},
    "text2.msh": {"file_format": "gmsh22", "binary": False},
    "binary2.msh": {"file_format": "gmsh22"},
    "text4.msh": {"file_format": "gmsh", "binary": False},
    "binary4.msh": {"file_format": "gmsh"},
    "text.xdmf": {"data_format": "XML"},
    "hdf.xdmf": {},
    "deck.inp": {},
}
SQUARE = in_space(grid(1, 1)[0])
TRIANGLES = [[0, 2, 3], [0, 3, 1]]


def sample(dim, seed):
    """Simplices in random order, on nodes in random order of which one is unused."""
    rng, mesh = np.random.default_rng(seed), read_mesh(grid(*[2] * dim)).mesh
    points = in_space(np.vstack([mesh.points + rng.uniform(0, 0.05, mesh.points.shape), np.full(dim, 9)]))
    order = rng.permutation(len(points))
    cells = rng.permuted(order.argsort()[rng.permutation(mesh.cells)], axis=1)
    data = {"point_data": {"u": points[order, 0]}, "cell_data": {"k": [points[order][cells, 0].mean(axis=1)]}}
    return meshio.Mesh(points[order], [(["line", "triangle", "tetra"][dim - 1], cells)], **data)


def written(folder, name, mesh):
    with np.printoptions(legacy="1.25"):  # meshio writes the repr of NumPy's numbers.
        mesh.copy().write(folder / name, **WRITERS.get(name, {}))
    return folder / name


@given(name=st.sampled_from(list(WRITERS)), dim=st.integers(1, 3), seed=st.integers(0, 10**6))
@settings(max_examples=120)
def test_any_mesh_comes_back_in_the_order_that_saved_states_rely_on(tmp_path_factory, name, dim, seed):
    given = sample(dim, seed)
    path = written(tmp_path_factory.mktemp("m"), name, given)
    used = np.unique(given.cells[0].data)
    cells = sorted(np.searchsorted(used, given.cells[0].data).tolist(), key=sorted)
    mesh, values = read_mesh(path).mesh, read_mesh_values(path)
    assert np.allclose(mesh.points, given.points[used, :dim], rtol=1e-10)
    assert mesh.cells.tolist() == cells
    if name != "deck.inp":
        assert np.allclose(values.point_data["u"], values.points[:, 0])
        assert np.allclose(values.cell_data["k"], values.points[values.cells, 0].mean(axis=1))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("m")
    (folder / "assembly.inp").write_text(ASSEMBLY)
    return [folder / "assembly.inp", *(written(folder, name, sample(2, 0)) for name in WRITERS)]


@given(
    which=st.integers(0, len(WRITERS)),
    place=st.integers(0, 10**4),
    cut=st.sampled_from([0, 1, 2, 9, 10**6]),
    patch=st.sampled_from([b"", b"-", b"9" * 12, b"nan", b"\n", b" 7 ", b"\xff\xff\xff\x7f", b"\x1b[2J", b"*", b"$"]),
)
@settings(max_examples=600)
def test_any_damage_gives_a_mesh_or_an_input_error(files, which, place, cut, patch):
    content, damaged = files[which].read_bytes(), files[which].with_stem("damaged")
    place %= len(content)
    damaged.write_bytes(content[:place] + patch + content[place + cut :])
    message = ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ouu.InputWarning)
        try:
            read_mesh(damaged)
        except ouu.InputError as error:
            message = str(error)
    assert message.isprintable()
    assert all(str(warning.message).isprintable() for warning in caught)


@pytest.mark.parametrize("name", [*(name for name in WRITERS if "text" in name), "deck.inp", "m.mesh"])
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r"), ("utf-16", "\n"), ("cp1252", " \r\n")])
def test_text_as_editors_save_it(tmp_path, name, encoding, newline):
    path = written(tmp_path, name, sample(2, 0))
    expected = read_mesh(path).mesh
    path.write_bytes(path.read_text().replace("\n", newline).encode(encoding))
    assert np.array_equal(read_mesh(path).mesh.points, expected.points)


@pytest.mark.parametrize("name", ["zlib.vtu", "text4.vtk", "binary5.vtk", "hdf.xdmf"])
def test_cells_of_several_kinds_keep_their_values(tmp_path, name):
    points, quads = grid(3, 1)
    blocks = [
        ("quad", quads[:1]),
        ("triangle", quads[1, [[0, 1, 2], [0, 2, 3]]]),
        ("line", [[0, 1]]),
        ("quad", quads[2:]),
    ]
    mesh = meshio.Mesh(in_space(points), blocks, cell_data={"MaterialIDs": [[1], [2, 2], [7], [1]]})
    named = read_mesh(written(tmp_path, name, mesh))
    assert zone_measures(named) == pytest.approx(
        {"1": 2 / 3, "MaterialIDs:1": 2 / 3, "2": 1 / 3, "MaterialIDs:2": 1 / 3}
    )
    assert part_measures(named) == pytest.approx({("7", 1): 1, ("MaterialIDs:7", 1): 1})


def appended_vtu(pieces, encoding="raw", compress=False, order="<", header="u8"):
    """As VTK writes it. Each piece is (points, cells, type, materials)."""
    data, xml = b"", ""

    def array(name, values, kind, code, components=1):
        nonlocal data
        body = np.asarray(values).astype(order + code).tobytes()
        sizes = [len(body)]
        if compress:
            blocks = [zlib.compress(body[start : start + 64]) for start in range(0, len(body), 64)]
            sizes, body = [len(blocks), 64, len(body) % 64, *map(len, blocks)], b"".join(blocks)
        head, offset = np.array(sizes, order + header).tobytes(), len(data)
        data += head + body if encoding == "raw" else base64.b64encode(head) + base64.b64encode(body)
        return (
            f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{components}" format="appended" '
            f'RangeMin="" offset="{offset}"     />'
        )

    xml += f'<FieldData>{array("OGS_VERSION", [54, 46], "Int8", "i1")}<Array type="String" Name="by"/></FieldData>'
    for points, cells, kind, materials in pieces:
        count, size = np.shape(cells)
        xml += f"""<Piece NumberOfPoints="{len(points)}  " NumberOfCells="{count}">
        <CellData>{array("MaterialIDs", materials, "Int32", "i4")}
        {array("bulk_element_ids", range(count), "UInt64", "u8")}</CellData>
        <Points>{array("Points", points, "Float64", "f8", 3)}</Points>
        <Cells>{array("connectivity", cells, "Int64", "i8")}{array("types", [kind] * count, "UInt8", "u1")}
        {array("offsets", size * np.arange(1, count + 1), "Int64", "i8")}</Cells></Piece>"""
    options = f'byte_order="{"LittleEndian" if order == "<" else "BigEndian"}" header_type="UInt{8 * int(header[1])}"'
    options += ' compressor="vtkZLibDataCompressor"' * compress
    start = f'<VTKFile type="UnstructuredGrid" version="2.2" {options}><UnstructuredGrid>{xml}</UnstructuredGrid>'
    return f'{start}<AppendedData encoding="{encoding}">\n _'.encode() + data + b"\n</AppendedData></VTKFile>"


@given(
    encoding=st.sampled_from(["raw", "base64"]),
    compress=st.booleans(),
    order=st.sampled_from("<>"),
    header=st.sampled_from(["u4", "u8"]),
    count=st.integers(1, 4),
)
def test_appended_pieces_of_voxels_and_hexahedra_are_joined(tmp_path_factory, encoding, compress, order, header, count):
    points, cubes = grid(count, 2, 1)
    voxels = cubes[:, [0, 1, 3, 2, 4, 5, 7, 6]]
    pieces = [(points, cubes, 12, [0] * len(cubes)), (np.add(points, [1, 0, 0]), voxels, 11, [1] * len(cubes))]
    path = tmp_path_factory.mktemp("m") / "m.vtu"
    path.write_bytes(appended_vtu(pieces, encoding, compress, order, header))
    named = read_mesh(path)
    assert surface(named) == pytest.approx(10)
    assert zone_measures(named) == pytest.approx(dict.fromkeys(["0", "1", "MaterialIDs:0", "MaterialIDs:1"], 1))


def test_pixels_and_metadata_in_a_legacy_file(tmp_path):
    (tmp_path / "m.vtk").write_text(
        "# vtk DataFile Version 4.2\n\nASCII\nDATASET UNSTRUCTURED_GRID\nFIELD FieldData 1\nTIME 1 1 double\n3\n"
        "POINTS 4 float\n0 0 0 2 0 0\n0 1 0 2 1 0\nMETADATA\nINFORMATION 0\n\nCELLS 2 9\n4 0 1 2 3\n3 0 1 3\n"
        "CELL_TYPES 2\n8 4\nCELL_DATA 2\nVECTORS v float\n1 2 3 4 5 6\nSCALARS rock%20type int\n"
        "LOOKUP_TABLE default\n5 6"
    )
    named = read_mesh(tmp_path / "m.vtk")
    assert zone_measures(named)["rock type:5"] == pytest.approx(2)
    assert part_measures(named)["6", 1] == pytest.approx(3)


def test_xdmf_with_tags_and_time_steps_in_further_grids(tmp_path):
    arrays = {"x": SQUARE[:, :2], "cells": TRIANGLES, "edges": [[0, 1]], "wall": [[4]], "one": [[3, 0, 2]], "zone": [8]}
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file.update(arrays | {f"u{step}": step * SQUARE[:, :1] for step in range(3)})

    def item(tag, options, key):
        return f'<{tag} {options}><DataItem Format="HDF">m.h5:/{key}</DataItem></{tag}>'

    def tags(name, kind, cells, values):
        topology = item("Topology", f'TopologyType="{kind}"', cells)
        return f"<Grid><xi:include/>{topology}" + item("Attribute", f'Name="{name}" Center="Cell"', values) + "</Grid>"

    mesh = item("Topology", 'TopologyType="Triangle"', "cells") + item("Geometry", 'GeometryType="XY"', "x")
    steps = "".join("<Grid><xi:include/>" + item("Attribute", 'Name="u"', f"u{step}") + "</Grid>" for step in range(3))
    (tmp_path / "m.xdmf").write_text(
        f'<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain><Grid>{mesh}</Grid>'
        f"{tags('facets', 'PolyLine', 'edges', 'wall')}{tags('cells', 'Triangle', 'one', 'zone')}"
        f'<Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid></Domain></Xdmf>'
    )
    named, values = read_mesh(tmp_path / "m.xdmf"), read_mesh_values(tmp_path / "m.xdmf")
    assert (volume(named), zone_measures(named)["8"], part_measures(named)["4", 1]) == pytest.approx((1, 0.5, 1))
    assert values.point_data["u"] == pytest.approx(2 * values.points[:, 0])
    (tmp_path / "m.h5").unlink()
    with pytest.raises(ouu.InputError, match=r"m\.h5, which is missing"):
        read_mesh(tmp_path / "m.xdmf")


ASSEMBLY = """*Heading
** Two plates, of which the second is shifted and then turned upright.
*Part, name=Plate
*Node
  10, 0., 0.
  20, 1., 0.
  30, 2.D0, 0.
*Node, nset=Top
  40, 0., 1.
  50, 1., 1.
  60, 2., 1.
*Element, type=DC2D4,
  elset=Steel
1, 10, 20,
   50, 40
*ELEMENT, TYPE=dc2d3
5, 20, 30, 60
7, 20, 60, 50
*Elset, elset=Copper, generate
5, 7, 2
*Elset, elset=Metal
steel, COPPER,
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Plate
*End Instance
*Instance, name=B, part=Plate
  5., 0., 0.
  5., 0., 0., 5., 0., 1., 90.
*End Instance
*Node
1, 9., 9., 0.
*Nset, nset=Reference
1,
*Nset, nset="Hot side", instance=B, generate
10, 30, 10
*Elset, elset=_Film_S2, internal, instance=A
5,
*Surface, type=ELEMENT, name=Film
_Film_S2, S2
A.Steel, S4
*End Assembly
*Node Output
NT,
"""


def test_an_abaqus_assembly(tmp_path):
    start, mark, rest = ASSEMBLY.partition("*Assembly")
    (tmp_path / "parts.inc").write_text(start)
    (tmp_path / "m.inp").write_text(f"*INCLUDE, INPUT=parts.inc\n{mark}{rest}")
    named = read_mesh(tmp_path / "m.inp")
    zones = {f"{plate}.{name}": area for plate in "AB" for name, area in [("Steel", 1), ("Copper", 1), ("Metal", 2)]}
    assert zone_measures(named) == pytest.approx(zones | {"_Film_S2": 0.5})
    assert part_measures(named) == pytest.approx({(name, 1): 2 for name in ("A.Top", "B.Top", "Hot side", "Film")})
    hot, film = (named.mesh.points[np.unique(named.parts[name][0])] for name in ("Hot side", "Film"))
    assert np.allclose(hot, [[5, 0], [5, 1], [5, 2]])
    assert np.allclose(film, [[0, 0], [2, 0], [0, 1], [2, 1]])
    assert "(9, 9, 0) belongs to no cell" in named.unusable["Reference"]
    assert "A.Top or B.Top" in named.unusable["Top"]


GMSH = "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n"


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("m.inp", ASSEMBLY.replace("DC2D4", "DCAX4"), "axisymmetric DCAX4"),
        ("m.inp", ASSEMBLY.replace("DC2D4", "U1"), "has U1 cells"),
        ("m.inp", ASSEMBLY + "*NGEN\n1, 9\n", r"\*NGEN"),
        ("m.inp", ASSEMBLY.replace("50, 40", "50, 41"), "node 41"),
        ("m.inp", "*Include, input=m.inp\n", "includes itself"),
        ("m.inp", "*Include, input=other.inp\n", "other.inp, which is missing"),
        ("m.msh", GMSH + "$Nodes\n1 1 1 1\n2 1 0 999999999999\n1\n0 0 0\n$EndNodes\n", "announces 999999999999"),
        ("m.msh", "#FEM_MSH\n$PCS_TYPE\n", "OpenGeoSys 5"),
        ("m.msh", "hello\n", "Gmsh or Fluent"),
        ("m.vtu", appended_vtu([(SQUARE, [[0, 2, 3, 1, 1]], 7, [0])]), r"polygon \(5 nodes\)"),
        ("m.vtu", appended_vtu([(SQUARE, TRIANGLES, 5, [0, 0])], compress=True).replace(b"ZLib", b"LZ4"), "LZ4"),
        ("m.vti", '<VTKFile type="ImageData"></VTKFile>', "ImageData.*Append Datasets"),
        ("m.geo", "Point(1) = {0, 0, 0};", "Gmsh script"),
        ("m.step", "ISO-10303-21;", "CAD geometry"),
        ("m.exo", "CDF", "not a valid Exodus file"),
        ("m.exo", "CDF\5", "CDF-5. Convert it"),
        ("m.mesh", "nonsense", "format medit"),
        ("m.node", "# only a comment\n", "m.node"),
        ("m.off", "OFF\n", "ends too early"),
        ("m.ply", "ply\n", "ends too early"),
        ("m.xyz", "1 2 3", "no mesh format"),
        ("m.vtu", "", "is empty"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_files_that_cannot_be_read_name_the_cause_quietly(tmp_path, capfd, name, content, cause):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ouu.InputError, match=cause):
        read_mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")


def test_sizes_beyond_the_limit_are_refused_before_reading(tmp_path):
    (tmp_path / "m.msh").touch()
    os.truncate(tmp_path / "m.msh", 2 * 10**9 + 1)
    content = appended_vtu([(SQUARE, TRIANGLES, 5, [0, 0])], compress=True)
    (tmp_path / "m.vtu").write_bytes(content.replace(np.uint64(64).tobytes(), np.uint64(10**11).tobytes()))
    written(tmp_path, "m.xdmf", sample(2, 0))
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file.create_dataset("data0", (10**10, 3), float, chunks=True)
    for name in ("m.msh", "m.vtu", "m.xdmf"):
        with pytest.raises(ouu.InputError, match="limit for meshes is 2 GB"):
            read_mesh(tmp_path / name)


def test_salomes_groups(tmp_path):
    mesh = meshio.Mesh(SQUARE, [("triangle", TRIANGLES)], {"point_tags": [1, 1, 0, 0]}, {"cell_tags": [[-1, -2]]})
    mesh.cell_tags, mesh.point_tags = {-1: ["clay", "soil"], -2: ["soil"]}, {1: ["west"]}
    named = read_mesh(written(tmp_path, "m.med", mesh))
    zones = zone_measures(named)
    assert (zones["clay"], zones["soil"], part_measures(named)["west", 1]) == pytest.approx((0.5, 1, 1))
