"""Exodus II, as Cubit and MOOSE write it, in netCDF's classic format or in HDF5.

meshio needs a further package for it, and drops its blocks and side sets.
"""

import io
import math
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.files.meshes.contents import Contents, rows_by_value, unknown_cells
from ouu_torch.files.meshes.raw import check_size, load, whole
from ouu_torch.geometry.shapes import HEXAHEDRON, SHAPES, WEDGE, Block, Shape, corner_lists, side_block
from ouu_torch.text import decode, listed

SUFFIXES = (".e", ".exo", ".ex2", ".exii", ".exodus", ".g", ".gen")

_HEX20 = "01 12 23 30 04 15 26 37 45 56 67 74"
_WEDGE15 = "01 12 20 03 14 25 34 45 53"
_OWN_ORDERS = {
    "hexahedron20": HEXAHEDRON.with_middles(_HEX20),
    "hexahedron27": HEXAHEDRON.with_middles(f"{_HEX20} 01234567 0123 4567 0374 1265 0154 3267"),
    "wedge15": WEDGE.with_middles(_WEDGE15),
    "wedge18": WEDGE.with_middles(f"{_WEDGE15} 0143 1254 2035"),
}
_TRIANGLES = {3: "triangle", 4: "triangle", 6: "triangle6", 7: "triangle7"}
_QUADS = {4: "quad", 5: "quad", 8: "quad8", 9: "quad9"}
# How a type's name begins, its sides in Exodus's order, and its shapes by their number of nodes.
_FAMILIES = [
    ("SPH|CIR", "", {1: "vertex"}),
    ("BAR|BEA|TRU|EDG|ROD|SHE", "0 1", {2: "line", 3: "line3"}),
    ("TRI|SHE", "01 12 20", _TRIANGLES),
    ("QUA|SHE", "01 12 23 30", _QUADS),
    ("TET", "013 123 032 021", dict.fromkeys([4, 5, 8], "tetra") | dict.fromkeys([10, 11, 14, 15], "tetra10")),
    ("PYR", "014 124 234 043 0321", {5: "pyramid"} | dict.fromkeys([13, 14, 18, 19], "pyramid13")),
    ("WED", "0143 1254 0352 021 345", {6: "wedge", 18: "wedge18"} | dict.fromkeys([15, 16, 20, 21], "wedge15")),
    (
        "HEX",
        "0154 1265 2376 0473 0321 4567",
        {8: "hexahedron", 9: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"},
    ),
]
_NOT_READ = {"ed_prop1": "edge blocks", "fa_prop1": "face blocks", "es_prop1": "edge sets", "fs_prop1": "face sets"}


def read_exodus(path: Path) -> Contents:
    """Blocks and sets go by their names, or else by their numbers. Variables are those of the last time step."""
    return _Reader(path).read()


class _Reader:
    def __init__(self, path: Path) -> None:
        content = load(path)
        self._path = path
        self._arrays, self._types = _from_netcdf(path, content) if content[:3] == b"CDF" else _from_hdf5(path, content)
        if not self._types:
            raise InputError(f"{path} is a netCDF file without Exodus's element blocks. Export it as Exodus II.")
        coordinates = [self._arrays[name] for name in ("coordx", "coordy", "coordz") if name in self._arrays]
        self._contents = Contents(np.stack(coordinates or list(self._arrays["coord"]), axis=1))
        self._blocks: dict[int, np.ndarray] = {}  # The elements of each.

    def read(self) -> Contents:
        contents = self._contents
        for k, (number, name) in enumerate(self._entities("eb"), 1):
            if f"connect{k}" in self._arrays:
                nodes = whole(self._arrays[f"connect{k}"]) - 1
                shape = _shape(self._types[f"connect{k}"], nodes.shape[-1])
                self._blocks[k] = contents.add(Block(shape, nodes[:, : shape.nodes]))
                self._name(shape.dim, number, name, self._blocks[k])
        count = contents.count
        for k, (number, name) in enumerate(self._entities("els"), 1):
            contents.add_to_set(name or f"elements:{number}", self._members(f"elem_els{k}", count))
        for k, (number, name) in enumerate(self._entities("ss"), 1):
            self._add_side_set(k, number, name, self._members(f"elem_ss{k}", count))
        for k, (number, name) in enumerate(self._entities("ns"), 1):
            contents.node_sets[name or str(number)] = self._members(f"node_ns{k}", len(contents.points))
        self._add_variables()
        if skipped := [kind for key, kind in _NOT_READ.items() if key in self._arrays]:
            message = f"{self._path} has {listed(skipped)}, which are not read. To use them, export them as side sets."
            warnings.warn(message, InputWarning, stacklevel=2)
        return contents

    def _entities(self, kind: str) -> list[tuple[int, str]]:
        """The number and the name of each block or set."""
        numbers, names = self._arrays.get(f"{kind}_prop1", np.zeros(0)), self._names(f"{kind}_names")
        return [(int(number), names[k] if k < len(names) else "") for k, number in enumerate(numbers)]

    def _names(self, key: str) -> list[str]:
        return [_text(row.tobytes()) for row in self._arrays.get(key, ())]

    def _members(self, key: str, count: int) -> np.ndarray:
        members = whole(self._arrays.get(key, np.zeros(0))) - 1
        if ((members < 0) | (members >= count)).any():
            raise ValueError(f"its set {key} has members beyond the {count} that there are")
        return members

    def _name(self, dim: int, number: int, name: str, elements: np.ndarray) -> None:
        groups = self._contents.groups
        groups[dim, number] = np.concatenate([groups.get((dim, number), elements[:0]), elements])
        if name:
            self._contents.titles[dim, number] = name

    def _add_side_set(self, k: int, number: int, name: str, elements: np.ndarray) -> None:
        sides = whole(self._arrays.get(f"side_ss{k}", np.zeros(0)))
        if not len(elements):
            self._contents.unusable[name or str(number)] = "This side set is empty. Export it again."
        for (key, own), (shape, nodes) in zip(self._blocks.items(), self._contents.blocks, strict=False):
            chosen = np.isin(elements, own)
            faces = (tuple(range(shape.corners)),) * 2 if self._is_shell(key, shape) else ()
            for side, rows in rows_by_value(sides[chosen]).items():
                if not 1 <= side <= len(faces + shape.sides):
                    raise ValueError(f"a side set has side {side} of a {self._types[f'connect{key}']} element")
                block = side_block(nodes[elements[chosen][rows] - own[0]][:, (faces + shape.sides)[side - 1]])
                self._name(block.shape.dim, number, name, self._contents.add(block))

    def _is_shell(self, block: int, shape: Shape) -> bool:
        """Its first two sides are its front and its back. Writers differ on a plain triangle in space."""
        if shape.dim != 2 or self._contents.points.shape[1] < 3:
            return False
        if "SHELL" in self._types[f"connect{block}"].upper():
            return True
        sets = [key.removeprefix("side_") for key in self._arrays if key.startswith("side_ss")]
        sides = [self._arrays[f"side_{x}"][np.isin(self._arrays[f"elem_{x}"] - 1, self._blocks[block])] for x in sets]
        return bool((np.concatenate(sides) > shape.corners).any())

    def _add_variables(self) -> None:
        arrays, contents, none = self._arrays, self._contents, np.zeros(0)
        for k, name in enumerate(self._names("name_nod_var"), 1):
            steps = (
                arrays["vals_nod_var"][:, k - 1] if "vals_nod_var" in arrays else arrays.get(f"vals_nod_var{k}", none)
            )
            if len(steps):
                contents.add_point_data(name, steps[-1])
        for k, name in enumerate(self._names("name_elem_var"), 1):
            by_block = {block: arrays.get(f"vals_elem_var{k}eb{block}", none) for block in self._blocks}
            if found := [(self._blocks[block], steps[-1]) for block, steps in by_block.items() if len(steps)]:
                contents.add_cell_data(name, *map(np.concatenate, zip(*found, strict=True)))


def _shape(kind: str, nodes: int) -> Shape:
    """A shape may have fewer `nodes`: those within faces and bodies come last, and are not needed."""
    for beginnings, sides, names in reversed(_FAMILIES):
        if re.match(beginnings, kind.upper()) and nodes in names:
            return replace((SHAPES | _OWN_ORDERS)[names[nodes]], sides=corner_lists(sides))
    raise unknown_cells(f"{kind} ({nodes} nodes)")


def _text(letters: bytes | str) -> str:
    """Whatever follows the closing NUL is left over from the writer's memory."""
    letters = letters.encode() if isinstance(letters, str) else letters
    return decode(letters.partition(b"\0")[0]).strip()


def _from_netcdf(path: Path, content: bytes) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The arrays, and the element types of those that have one."""
    from scipy.io import netcdf_file

    if content[3:4] not in (b"\1", b"\2", b"\5"):
        raise ValueError("its header is damaged")
    if content[3:4] == b"\5":
        raise InputError(f"{path} is in netCDF's variant CDF-5. Convert it with: nccopy -k netCDF-4 old.e new.e")
    try:
        with netcdf_file(io.BytesIO(content)) as file:
            variables = dict(file.variables)
    except TypeError as error:
        raise ValueError(error) from None
    arrays = {name: _native(variable.data) for name, variable in variables.items()}
    return arrays, {name: _text(x.elem_type) for name, x in variables.items() if hasattr(x, "elem_type")}


def _from_hdf5(path: Path, content: bytes) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    import h5py

    with h5py.File(io.BytesIO(content), "r") as file:
        sets = {name: x for name, x in file.items() if isinstance(x, h5py.Dataset) and "CLASS" not in x.attrs}
        check_size(sum(math.prod(x.shape) * x.dtype.itemsize for x in sets.values()), f"Unpacked, {path}")
        arrays = {name: _native(np.asarray(x)) for name, x in sets.items()}
        return arrays, {name: _text(x.attrs["elem_type"]) for name, x in sets.items() if "elem_type" in x.attrs}


def _native(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="))
