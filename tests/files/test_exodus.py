"""Exodus files as Cubit and MOOSE write them, in both of netCDF's formats."""

import h5py
import numpy as np
import pytest
from mesh_tools import CUBE, volume, zone_measures
from rasters import at, state_at
from scipy.io import netcdf_file

import ouu_torch as ouu
from ouu_torch.files.meshes import read_mesh

PLANE = [(x, y) for y in (0, 1) for x in (0, 1, 2)]
QUADS = {b"rock": [(1, 2, 5, 4)], b"clay": [(2, 3, 6, 5)]}


def letters(names):
    return np.array([np.frombuffer(name.ljust(33, b"\0"), "S1") for name in names])


def arrays(points, blocks, sides=(), nodes=()):
    found = {"coord": np.array(points, float).T}
    for kind, named in {"eb": blocks, "ss": sides, "ns": nodes}.items():
        if named:
            found |= {f"{kind}_prop1": 10 * np.arange(1, len(named) + 1), f"{kind}_names": letters(named)}
    for k, name in enumerate(blocks, 1):
        found[f"connect{k}"] = blocks[name]
    for k, name in enumerate(sides, 1):
        found[f"elem_ss{k}"], found[f"side_ss{k}"] = np.transpose(sides[name])
    for k, name in enumerate(nodes, 1):
        found[f"node_ns{k}"] = nodes[name]
    return found


def classic(path, kind, found):
    with netcdf_file(path, "w") as file:
        for name, given in found.items():
            values = np.asarray(given)
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, size in zip(axes, values.shape, strict=True):
                file.createDimension(axis, size)
            variable = file.createVariable(name, {"f": "d", "i": "i", "S": "c"}[values.dtype.kind], axes)
            variable[:] = values
            if name.startswith("connect"):
                variable.elem_type = kind


def hdf5(path, kind, found):
    with h5py.File(path, "w") as file:
        for name, values in found.items():
            file[name] = values
            if name.startswith("connect"):
                file[name].attrs["elem_type"] = np.bytes_(kind)


@pytest.fixture(params=[classic, hdf5])
def write(request, tmp_path):
    def written(kind, found):
        request.param(tmp_path / "mesh.e", kind, found)
        return tmp_path / "mesh.e"

    return written


def test_blocks_are_zones_and_sets_are_parts(write):
    """With a = 1 and 4 in series, u is 0.2 between them."""
    path = write("QUAD4", arrays(PLANE, QUADS, {b"inlet": [(1, 4)]}, {b"outlet": [3, 6]}))
    terms = {"diffusion": {"rock": 1.0, "clay": 4.0}, "dirichlet": {"inlet": 1.0, "outlet": 0.0}}
    walls = {(lambda x: (x[:, 0] > 0) & (x[:, 0] < 2)): 0.0}
    assert state_at(ouu.mesh_domain(path, 2), (1, 0.5), flux=walls, **terms) == pytest.approx(0.2)


def test_a_block_without_a_name_goes_by_its_number(write):
    named = read_mesh(write("quad", arrays(PLANE, {b"": QUADS[b"rock"], b"clay": QUADS[b"clay"]})))
    assert zone_measures(named) == pytest.approx({"10": 1, "clay": 1})


# For each side in Exodus's numbering, a plane n·x = c that holds it.
SOLIDS = {
    "HEX8": (CUBE, 1, [(0, 1, 0, 0), (1, 0, 0, 1), (0, 1, 0, 1), (1, 0, 0, 0), (0, 0, 1, 0), (0, 0, 1, 1)]),
    "TETRA4": (CUBE[[0, 1, 3, 4]], 1 / 6, [(0, 1, 0, 0), (1, 1, 1, 1), (1, 0, 0, 0), (0, 0, 1, 0)]),
    "WEDGE": (CUBE[[0, 1, 3, 4, 5, 7]], 1 / 2, [(0, 1, 0, 0), (1, 1, 0, 1), (1, 0, 0, 0), (0, 0, 1, 0), (0, 0, 1, 1)]),
    "PYRAMID5": (CUBE[:5], 1 / 3, [(0, 1, 0, 0), (1, 0, 1, 1), (0, 1, 1, 1), (1, 0, 0, 0), (0, 0, 1, 0)]),
}


@pytest.mark.parametrize("kind", SOLIDS)
def test_sides_have_the_numbers_of_the_format(kind, write):
    corners, size, planes = SOLIDS[kind]
    sides = {f"s{side}".encode(): [(1, side)] for side in range(1, len(planes) + 1)}
    named = read_mesh(write(kind, arrays(corners, {b"body": [np.arange(len(corners)) + 1]}, sides)))
    assert volume(named) == pytest.approx(size)
    for side, (*normal, offset) in enumerate(planes, 1):
        (faces,) = named.parts[f"s{side}"]
        assert faces.shape[1] == 3
        assert named.mesh.points[faces] @ normal == pytest.approx(offset)


def test_variables_are_those_of_the_last_step_whatever_follows_their_names(write):
    found = arrays(PLANE, QUADS) | {
        "name_nod_var": letters([b"head\0\xef\x7f"]),
        "vals_nod_var1": [[0.0] * 6, [x + 2.0 * y for x, y in PLANE]],
        "name_elem_var": letters([b"k"]),
        "vals_elem_var1eb1": [[0.0], [3.0]],
        "vals_elem_var1eb2": [[0.0], [5.0]],
    }
    domain = ouu.mesh_domain(path := write("QUAD4", found))
    assert at(ouu.read_data(path, domain, "head"), (0.5, 0.25)) == pytest.approx([1])
    assert at(ouu.read_data(path, domain, "k"), (0.5, 0.5), (1.5, 0.5)) == [3, 5]


def test_what_is_not_read_is_named(write):
    with pytest.warns(ouu.InputWarning, match="face sets"):
        read_mesh(write("QUAD4", arrays(PLANE, QUADS) | {"fs_prop1": [1]}))


@pytest.mark.parametrize(
    ("kind", "sides", "cause"),
    [("NSIDED", {}, "NSIDED"), ("QUAD4", {b"a": [(3, 1)]}, "beyond the 2"), ("QUAD4", {b"a": [(1, 7)]}, "side 7")],
)
def test_a_faulty_file_is_refused(kind, sides, cause, write):
    with pytest.raises(ouu.InputError, match=cause):
        read_mesh(write(kind, arrays(PLANE, QUADS, sides)))


def test_a_file_that_is_cut_short_is_refused(write):
    path = write("QUAD4", arrays(PLANE, QUADS))
    content = path.read_bytes()
    for length in (3, 40, len(content) // 2):
        path.write_bytes(content[:length])
        with pytest.raises(ouu.InputError, match=r"mesh\.e"):
            read_mesh(path)
