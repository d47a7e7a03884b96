"""No reader drops or misreads a part of a file in silence."""

import gzip
import sys

import h5py
import meshio
import numpy as np
import openpyxl
import pytest
from gmsh_models import plate
from mesh_tools import volume, zone_measures
from PIL import Image
from rasters import at, write_asc, write_tiff

import ouu_torch as ouu
from ouu_torch.files.meshes import read_mesh

SQUARE = ouu.unit_box(2, 2)
NODES = "".join(f"{1 + i + 5 * j}, {i}., {j}.\n" for j in range(2) for i in range(5))
QUADS = "".join(f"{i}, {i}, {i + 1}, {i + 6}, {i + 5}\n" for i in range(1, 5))
GMSH = (
    "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    "$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 2 0 0\n4 0 1 0\n5 1 1 0\n6 2 1 0\n$EndNodes\n"
    "$Elements\n2\n1 3 4 1 1 1 1 1 2 5 4\n2 3 4 1 1 1 2 2 3 6 5\n$EndElements\n"
)
WELLS = [("MW-1", 0, 0, 1), ("MW-2", 1, 0, 1), ("#5", 0.5, 0.5, 9), ("MW-3", 0, 1, 1), ("MW-4", 1, 1, 1)]


def written(path, text):
    path.write_text(text)
    return path


def deck(folder, rest):
    return read_mesh(written(folder / "strip.inp", f"*NODE\n{NODES}*ELEMENT, TYPE=DC2D4\n{QUADS}{rest}"))


@pytest.mark.parametrize(
    "card", ["*ELSET, ELSET=A, GENERATE", "*ELSET, ELSET=A, GEN", "*Els, el=A, gene", "*ELSET, ELSET=A,\n GEN"]
)
def test_abaqus_words_may_be_cut_short(card, tmp_path):
    assert zone_measures(deck(tmp_path, f"{card}\n1, 3, 1\n"))["A"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("rest", "named"),
    [
        ("*ELSET, ELSET=A, GNERATE\n1, 3, 1\n", "GNERATE"),
        ("*ELSSET, ELSET=A\n1\n", "ELSSET"),
        ("*TIE, NAME=glue\na, b\n", "TIE"),
        ("*ELSET, ELSET=A\n1, 77\n", "such as 77"),
    ],
)
def test_what_an_abaqus_deck_loses_is_named(rest, named, tmp_path):
    with pytest.warns(ouu.InputWarning, match=named):
        deck(tmp_path, rest)


def test_an_abaqus_analysis_needs_no_warning(tmp_path):
    steps = "*MATERIAL, NAME=M\n*CONDUCTIVITY\n1.\n*STEP\n*HEAT TRANSFER\n*NODE PRINT\nNT\n*END STEP\n"
    assert volume(deck(tmp_path, steps)) == pytest.approx(4)


def test_gmsh_data_in_partitions_is_joined_and_the_last_step_stays(tmp_path):
    def section(time, partition, values):
        rows = "".join(f"{node} {value}\n" for node, value in values.items())
        return f'$NodeData\n1\n"h"\n1\n{time}\n4\n{time}\n1\n4\n{partition}\n{rows}$EndNodeData\n'

    halves = {1: {1: 1, 2: 2, 4: 3, 5: 4}, 2: {2: 2, 3: 3, 5: 4, 6: 5}}  # h = 1 + x + 2y
    text = "".join(section(0, k, dict.fromkeys(own, 0)) + section(1, k, own) for k, own in halves.items())
    data = ouu.read_data(written(tmp_path / "h.msh", GMSH + text), ouu.box([(0, 2), (0, 1)], levels=1), "h")
    assert at(data, (0.25, 0.5), (1.75, 0.5)) == pytest.approx([2.25, 3.75])


def test_a_gmsh_section_that_is_not_read_is_named(tmp_path):
    with pytest.warns(ouu.InputWarning, match=r"\$Periodic"):
        read_mesh(written(tmp_path / "a.msh", GMSH + "$Periodic\n0\n$EndPeriodic\n"))


def test_opengeosys_takes_slices_of_its_data_sets(tmp_path):
    def item(kind, shape, address):
        return f'<DataItem DataType="{kind}" Dimensions="{shape}" Format="HDF">site.h5:/site/{address}</DataItem>'

    def step(k):
        return (
            f'<Grid GridType="Uniform"><Time Value="{k}"/>'
            f'<Geometry Type="XYZ">{item("Float", "6 3", "geometry|0 0 0:1 1 1:1 6 3:1 6 3")}</Geometry>'
            f'<Topology Dimensions="10" Type="Mixed">{item("Int", "10", "topology|0 0:1 1:1 10:1 10")}</Topology>'
            f'<Attribute Center="Node" Name="head">{item("Float", "6", f"head|{k} 0:1 1:1 6:2 6")}</Attribute></Grid>'
        )

    with h5py.File(tmp_path / "site.h5", "w") as file:
        file["site/geometry"] = [[(x, y, 0.0) for y in (0, 1) for x in (0, 1, 2)]]
        file["site/topology"] = [[5, 0, 1, 4, 3, 5, 1, 2, 5, 4]]
        file["site/head"] = [[3.0] * 6, [7.0] * 6]
    steps = f'<Grid CollectionType="Temporal" GridType="Collection">{step(0)}{step(1)}</Grid>'
    path = written(tmp_path / "site.xdmf", f'<Xdmf Version="3.0"><Domain>{steps}</Domain></Xdmf>')
    assert volume(read_mesh(path)) == pytest.approx(2)
    assert at(ouu.read_data(path, ouu.mesh_domain(path), "head"), (0.5, 0.5)) == pytest.approx([7])


def packed(path, folder):
    (target := folder / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
    return target


@pytest.mark.parametrize("suffix", ["msh", "vtu", "mesh"])
def test_a_mesh_may_be_gzipped(suffix, tmp_path):
    mesh = read_mesh(path := plate(0.2)).mesh
    if suffix != "msh":
        meshio.write(
            path := tmp_path / f"a.{suffix}",
            meshio.Mesh(np.c_[mesh.points, 0 * mesh.points[:, 0]], [("triangle", mesh.cells)]),
        )
    assert np.allclose(read_mesh(packed(path, tmp_path)).mesh.points, mesh.points)


def test_data_may_be_gzipped(tmp_path):
    table = written(tmp_path / "a.csv", "x,y,h\n0,0,0\n1,0,1\n0,1,2\n1,1,3\n")
    raster = packed(write_asc(tmp_path / "a.asc", [[1.75, 2.25], [0.75, 1.25]], 0.5), tmp_path)
    for path in (packed(table, tmp_path), raster):
        assert at(ouu.read_data(path, SQUARE), (0.5, 0.5)) == pytest.approx([1.5])
    assert len(ouu.mesh_domain(raster).points) == 9
    raster.write_bytes(raster.read_bytes()[:-12])
    with pytest.raises(ouu.InputError, match="cut short"):
        ouu.read_data(raster, SQUARE)


def test_a_name_that_begins_with_a_hash_is_no_comment(tmp_path):
    book = openpyxl.Workbook()
    for row in [("Well", "x", "y", "head"), *WELLS]:
        book.active.append(row)
    book.save(tmp_path / "wells.xlsx")
    text = "Well,x,y,head\n" + "".join(f'"{name}",{x},{y},{head}\n' for name, x, y, head in WELLS)
    for path in (tmp_path / "wells.xlsx", written(tmp_path / "wells.csv", text)):
        assert at(ouu.read_data(path, SQUARE), (0.5, 0.5)) == pytest.approx([9])
    with pytest.warns(ouu.InputWarning, match="line 4 is skipped"):
        ouu.read_data(written(tmp_path / "bare.csv", text.replace('"', "")), SQUARE)


@pytest.mark.parametrize("row", ["Total,2,2,4", "Average:,0.5,0.5,7", "sum,,,4"])
def test_a_row_that_sums_the_table_up_is_no_place(row, tmp_path):
    path = written(tmp_path / "a.csv", f"Well,x,y,head\nA,0,0,1\nB,1,0,1\nC,0,1,1\nD,1,1,1\n{row}\n")
    with pytest.warns(ouu.InputWarning, match=r"line 6.*skipped as a summary"):
        assert at(ouu.read_data(path, SQUARE), (0.5, 0.5)) == pytest.approx([1])


@pytest.mark.parametrize("cell", ["301.4 m", "301.4m", "<0.01", "12 %"])
@pytest.mark.parametrize("rows", [1, 4])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_unit_in_a_cell_is_named_as_the_cause(cell, rows, delimiter, tmp_path):
    values = ["1"] * (4 - rows) + [cell] * rows
    lines = ["x,y,head", *(f"{k % 2},{k // 2},{value}" for k, value in enumerate(values))]
    with pytest.raises(ouu.InputError, match=f"'{cell}'.*a number with a unit"):
        ouu.read_data(written(tmp_path / "a.csv", "\n".join(lines).replace(",", delimiter)), SQUARE)


@pytest.mark.parametrize("transform", [(0.5, 0, 0, 0, -0.5, 1), (0.5, 0, 0, 0, 0.5, 0)], ids=["north up", "south up"])
def test_a_geotiff_lies_where_it_says(transform, tmp_path):
    rows = np.array([[0.75, 1.25], [1.75, 2.25]])[:: int(np.sign(transform[4]))]  # x + 2y
    path = write_tiff(tmp_path / "a.tif", [0 * rows, rows], transform)
    assert at(ouu.read_data(path, SQUARE, "2"), (0.3, 0.6)) == pytest.approx([1.5])
    with pytest.raises(ouu.InputError, match="Its bands are: 1, 2"):
        ouu.read_data(path, SQUARE)


def test_a_geotiff_that_cannot_serve_says_why(tmp_path, monkeypatch):
    ones, upright = np.ones((1, 2, 2)), (0.5, 0, 0, 0, -0.5, 1)
    with pytest.raises(ouu.InputError, match="turned against the axes"):
        ouu.read_data(write_tiff(tmp_path / "a.tif", ones, (0.5, 0.1, 0, 0.1, -0.5, 1)), SQUARE)
    with pytest.warns(ouu.InputWarning, match="in degrees"):
        ouu.read_data(write_tiff(tmp_path / "b.tif", ones, upright, crs="EPSG:4326"), SQUARE)
    with pytest.raises(ouu.InputError, match="no GeoTIFF image"):
        ouu.read_data(written(tmp_path / "c.TIF", "II*"), SQUARE)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ouu.InputError, match=r"ouu_torch\[geotiff\]"):
        ouu.read_data(tmp_path / "b.tif", SQUARE)


def test_the_files_beside_a_geotiff_give_its_place_and_scale(tmp_path):
    Image.fromarray(np.uint8([[10, 20], [30, 40]])).save(path := tmp_path / "a.tif")
    written(tmp_path / "a.tfw", "0.5\n0\n0\n-0.5\n0.25\n0.75\n")
    band = '<PAMRasterBand band="1"><Scale>0.1</Scale></PAMRasterBand>'
    written(tmp_path / "a.tif.aux.xml", f"<PAMDataset>{band}</PAMDataset>")
    assert at(ouu.read_data(path, SQUARE), (0.25, 0.75), (0.75, 0.25)) == pytest.approx([1, 4])


@pytest.mark.parametrize("mark", [32767, 65535, -2147483647, -2147483648])
def test_the_end_of_an_integer_type_gets_a_warning(mark, tmp_path):
    with pytest.warns(ouu.InputWarning, match="is used as a value"):
        ouu.read_data(write_asc(tmp_path / "a.asc", [[1, 2], [3, mark]], 0.5), SQUARE)


def test_a_first_row_with_units_in_all_its_cells_is_no_row_of_units(tmp_path):
    path = written(tmp_path / "a.csv", "Well,x,y,h\nA,0 m,0 m,1 m\nB,1,0,1\nC,0,1,1\nD,1,1,1\n")
    with pytest.raises(ouu.InputError, match=r"line 2.*a number with a unit"):
        ouu.read_data(path, SQUARE)
