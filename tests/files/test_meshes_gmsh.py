"""Files that Gmsh writes, against the measures of the geometry that it was given."""

import math

import meshio
import numpy as np
import pytest
from mesh_tools import part_measures, surface, volume, zone_measures

import ouu_torch as ouu
from ouu_torch.files.meshes import read_mesh, read_mesh_values
from ouu_torch.geometry.refine import refine

gmsh = pytest.importorskip("gmsh", exc_type=(ImportError, OSError))

SITE = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {3, 0, 0};
Point(4) = {3, 1, 0}; Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6}; Line(6) = {6, 1};
Line(7) = {2, 5}; Curve Loop(1) = {1, 7, 5, 6}; Curve Loop(2) = {2, 3, 4, -7};
Plane Surface(1) = {1}; Plane Surface(2) = {2}; Recombine Surface{2};
Point(7) = {0.4, 0.3, 0}; Point{7} In Surface{1};
Point(8) = {2.1, 0.45, 0};
Physical Surface("sand", 1) = {1}; Physical Surface("whole site", 2) = {1, -2};
Physical Curve("wall", 1) = {1, -2, 3}; Physical Curve("south", 2) = {-1, 2}; Physical Curve("river", 3) = {7};
Physical Curve(9) = {6}; Physical Point(9) = {3, 4};
Physical Point("well", 1) = {7}; Physical Point("loose", 2) = {8};
Mesh.MeshSizeMax = 0.4;
"""
ZONES = {"sand": 1, "whole site": 3}
PARTS = {("wall", 1): 4, ("south", 1): 3, ("river", 1): 1, ("9", 1): 1, ("point:9", 0): 2, ("well", 0): 1}


@pytest.fixture
def written(tmp_path):
    """Mesh a script, and save it with some of Gmsh's options."""

    def write(script, name="m.msh", then=lambda: None, **options):
        (tmp_path / "m.geo").write_text(script + "\n")
        gmsh.open(str(tmp_path / "m.geo"))
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(3)
        then()
        gmsh.write(str(tmp_path / name))
        return tmp_path / name

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield write
    gmsh.finalize()


@pytest.mark.parametrize(
    "options",
    [
        *({"MshFileVersion": version, "Binary": binary} for version in (2.2, 4.1) for binary in (0, 1)),
        {"MshFileVersion": 4.0},
        {"SaveAll": 1},
        {"SaveAll": 1, "Binary": 1, "SaveParametric": 1, "ElementOrder": 2},
        {"then": lambda: gmsh.model.mesh.partition(3)},
        {"then": lambda: gmsh.model.mesh.partition(3), "Binary": 1, "PartitionCreateGhostCells": 1},
    ],
)
def test_groups_come_back_whole_in_every_form_of_the_file(written, options):
    named = read_mesh(written(SITE, **options))
    assert (volume(named), surface(named), named.axes) == (pytest.approx(3), pytest.approx(8), (0, 1))
    assert zone_measures(named) == pytest.approx(ZONES)
    assert part_measures(named) == pytest.approx(PARTS)
    assert list(named.unusable) == ["loose"]
    assert "(2.1, 0.45, 0) is no node of a cell. Embed it" in named.unusable["loose"]


def test_save_all_in_format_2_has_lost_its_groups_and_says_so(written):
    named = read_mesh(written(SITE, MshFileVersion=2.2, SaveAll=1))
    assert volume(named) == pytest.approx(3)
    assert "SaveAll" in named.unusable["wall"]


def test_a_meshio_object_keeps_reversed_curves(written):
    named = read_mesh(meshio.gmsh.read(written(SITE)))
    assert part_measures(named)["wall", 1] == pytest.approx(4)


@pytest.mark.parametrize("order", [1, 2])
def test_gmshs_abaqus_export(written, order):
    named = read_mesh(written(SITE, "m.inp", SaveGroupsOfNodes=1, ElementOrder=order))
    assert zone_measures(named)["sand"] == pytest.approx(1)
    parts = part_measures(named)
    assert [parts["wall", 1], parts["river", 1], parts["well", 0]] == pytest.approx([4, 1, 1])


@pytest.mark.parametrize(
    ("script", "options", "cause"),
    [
        (SITE, {"ElementOrder": 3}, "Mesh.ElementOrder"),
        (SITE, {"MshFileVersion": 1}, "format 1"),
        (SITE.replace("Physical Surface", "// "), {"MshFileVersion": 2.2}, "Physical Surface"),
        ('SetFactory("OpenCASCADE"); Box(1) = {0,0,0,1,1,1}; Box(2) = {1,.2,.2,1,.5,.5};', {}, "BooleanFragments"),
        ('SetFactory("OpenCASCADE"); Disk(1) = {0,0,0,1}; Disk(2) = {0,0,0,.3};', {}, "BooleanFragments"),
    ],
)
def test_what_cannot_be_used_is_refused_with_gmshs_remedy(written, script, options, cause):
    with pytest.raises(ouu.InputError, match=cause):
        read_mesh(written(script, **options))


def test_a_wall_that_is_saved_without_its_volume_gives_a_warning(written):
    path = written('SetFactory("OpenCASCADE"); Box(1) = {0,0,0,1,1,1}; Physical Surface("inlet") = {1};', MeshSizeMin=1)
    with pytest.warns(ouu.InputWarning, match="Physical Volume"):
        read_mesh(path)


def test_a_section_keeps_its_plane(written):
    script = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0,0,0,2,1}; Rotate {{1,0,0}, {0,0,0}, Pi/2} {Surface{1};}'
    named = read_mesh(written(script, MeshSizeMin=0.5))
    assert (named.axes, volume(named)) == ((0, 2), pytest.approx(2))


CYLINDER = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMin = 0.5; Mesh.MeshSizeMax = 0.5;\n"""
LAYERS = "Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;}\n"
CURVED = {
    "triangles": CYLINDER,
    "quadrilaterals": CYLINDER + "Recombine Surface{1};\n",
    "tetrahedra": CYLINDER + "Extrude {0, 0, 1} {Surface{1};}\n",
    "wedges": CYLINDER + LAYERS,
    "hexahedra": CYLINDER + "Recombine Surface{1};\n" + LAYERS,
    "pyramids": CYLINDER + "Extrude {0, 0, 1} {Surface{1};}\nRecombine Surface{1};\n",
}


EXPORTS = [("m.vtk", 0), ("m.vtk", 1), ("m.inp", 1)]  # Not for pyramids, which these formats lack in part.


@pytest.mark.parametrize(
    ("kind", "name", "incomplete"),
    [(kind, "m.msh", incomplete) for kind in CURVED for incomplete in (0, 1)]
    + [(kind, *export) for kind in CURVED if kind != "pyramids" for export in EXPORTS],
)
def test_second_order_cells_of_every_kind_follow_a_cylinder(written, kind, name, incomplete):
    named = read_mesh(written(CURVED[kind], name, ElementOrder=2, SecondOrderIncomplete=incomplete))
    error = math.pi - volume(named)
    assert error > 0.05
    # A polygon's error falls fourfold when its edges are halved.
    assert math.pi - volume(refine(refine(named)[0])[0]) == pytest.approx(error / 16, rel=0.15)


def test_distorted_second_order_hexahedra_around_a_hole(written):
    script = """SetFactory("OpenCASCADE"); Box(1) = {0,0,0,1,1,.3}; Cylinder(2) = {.5,.5,-1,0,0,3,.25};
    BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;}; Mesh.MeshSizeMax = 0.2;"""
    named = read_mesh(written(script, SubdivisionAlgorithm=2, ElementOrder=2))
    exact = 0.3 * (1 - math.pi / 16)
    assert volume(refine(named)[0]) - exact == pytest.approx((volume(named) - exact) / 4, rel=0.1)


def test_edges_and_inner_faces_of_solids_are_parts(written):
    script = """SetFactory("OpenCASCADE"); Box(1) = {0,0,0,1,1,1}; Box(2) = {1,0,0,1,1,1}; Coherence;
    Physical Volume("rock") = {1, 2}; Physical Surface("fault") = Surface In BoundingBox{.9,-1,-1,1.1,2,2};
    Physical Curve("drain") = Curve In BoundingBox{-1,-.1,-.1,3,.1,.1}; Mesh.MeshSizeMin = 0.5;
    """
    named = refine(read_mesh(written(script)))[0]
    assert part_measures(named) == pytest.approx({("fault", 2): 1, ("drain", 1): 2})


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_views_give_values_by_label(written, tmp_path, version, binary):
    written(CYLINDER, MshFileVersion=version, Binary=binary)
    labels, points, _ = gmsh.model.mesh.getNodes()
    view, x = gmsh.view.add("head"), points[::3]
    gmsh.view.addHomogeneousModelData(view, 0, gmsh.model.getCurrent(), "NodeData", labels[::-1], x[::-1])
    gmsh.view.write(view, str(tmp_path / "v.msh"))
    view, (labels, _) = gmsh.view.add("k"), gmsh.model.mesh.getElementsByType(2)
    x = gmsh.model.mesh.getBarycenters(2, -1, False, True)[::3]
    gmsh.view.addHomogeneousModelData(view, 0, gmsh.model.getCurrent(), "ElementData", labels, x)
    gmsh.view.write(view, str(tmp_path / "k.msh"))
    values = read_mesh_values(tmp_path / "v.msh")
    assert np.allclose(values.point_data["head"], values.points[:, 0])
    values = read_mesh_values(tmp_path / "k.msh")
    assert np.allclose(values.cell_data["k"], values.points[values.cells, 0].mean(axis=1))
