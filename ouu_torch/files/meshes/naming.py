"""Turn the sets of a file into the zones and parts of a mesh."""

import numpy as np

from ouu_torch.errors import format_point
from ouu_torch.files.meshes.contents import Contents
from ouu_torch.files.meshes.numbered import numbered_sets
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.unstructured import Triangulation, distinct, node_set_faces
from ouu_torch.memory import check_memory
from ouu_torch.text import plain

_EMPTY = "The file lists nothing of the mesh under this name. Define it by elements, their sides, or corner nodes."
_EMBED = "Embed it in the mesh, as Point, Curve or Surface ... In ... or BooleanFragments does in Gmsh."


def clean(name: str) -> str:
    """A name from a file, with what a terminal would act on spelled out."""
    return plain(name, limit=256)


def named_mesh(contents: Contents) -> NamedMesh:
    return _Naming(contents).named_mesh()


class _Naming:
    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._split = Triangulation(contents.points, contents.blocks, merge=contents.may_repeat)
        self._mesh = self._split.checked_mesh()
        self._dimensions = contents.dimensions()
        self._faces = [self._split.faces(dim) for dim in reversed(range(self._split.dim))]
        self._zones: dict[str, np.ndarray] = {}
        self._parts: dict[str, tuple[np.ndarray, ...]] = {}
        self._unusable: dict[str, str] = {}

    def named_mesh(self) -> NamedMesh:
        names = numbered_sets(self._contents, self._mesh.dim)
        self._unusable = {clean(name): reason for name, reason in names.unusable.items()}
        for name, elements in self._contents.element_sets.items():
            names.sets[name].append(elements)
        sets = {clean(name): np.concatenate(members) for name, members in names.sets.items()}
        zones = [name for name, elements in sets.items() if (self._dimensions[elements] == self._mesh.dim).any()]
        size = len(zones) * len(self._mesh.cells)
        check_memory(size, f"The {len(zones)} zones of the `mesh`", "Export it with fewer sets or materials.")
        for name in zones:
            self._zones[name] = self._split.on_cells(sets[name], 1.0) == 1
        for name, elements in sets.items():
            self._add_part(name, elements[self._dimensions[elements] < self._mesh.dim])
        for name, nodes in self._contents.node_sets.items():
            self._add_node_set(clean(name), nodes)
        for name in [*sets, *map(clean, self._contents.node_sets)]:
            if name not in self._zones and name not in self._parts:
                self._unusable.setdefault(name, _EMPTY)
        return NamedMesh(self._mesh, self._zones, self._parts, self._unusable, self._split.axes, self._split.elements)

    def _add_part(self, name: str, elements: np.ndarray) -> None:
        blocks = []
        for simplices, origins, fits in self._faces:
            chosen = np.isin(origins, elements)
            for stray in origins[chosen & ~fits]:
                kind = ("node", "edge", "face")[simplices.shape[1] - 1]
                self._unusable[name] = f"Its element at {self._contents.place(stray)} is no {kind} of a cell. {_EMBED}"
                return
            if chosen.any():
                blocks.append(distinct(simplices[chosen]))
        if blocks:
            self._parts[name] = tuple(blocks)

    def _add_node_set(self, name: str, given: np.ndarray) -> None:
        mesh = self._mesh
        if ((given < 0) | (given >= len(self._contents.points))).any():
            self._unusable[name] = f"It has nodes beyond the mesh's {len(self._contents.points)}. Count them from 0."
            return
        numbers = self._split.numbers[given]
        nodes = np.unique(numbers[numbers >= 0])
        # Abaqus and Gmsh write the nodes of a set of elements under the same name. That says nothing new.
        if name in self._zones and np.array_equal(nodes, np.unique(mesh.cells[self._zones[name]])):
            return
        if name in self._parts:
            if np.array_equal(nodes, np.unique(np.concatenate([block.ravel() for block in self._parts[name]]))):
                return
            name = f"nodes:{name}"
        strays = given[~self._split.in_cells[given]]
        if len(strays):
            place = format_point(self._contents.points[strays[0]])
            self._unusable[name] = f"Its node at {place} belongs to no cell. {_EMBED}"
        elif len(nodes) == (self._split.numbers >= 0).sum() > len(np.unique(mesh.facets)):
            self._unusable[name] = "It holds every node of the mesh. Make a set of those on the boundary or line meant."
        elif len(nodes) and name not in self._unusable:
            self._parts[name] = node_set_faces(mesh, nodes)
