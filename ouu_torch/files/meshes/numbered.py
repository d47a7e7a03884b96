"""Names for the sets of elements that a file marks with numbers: Gmsh's groups, and values of integer arrays."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ouu_torch.files.meshes.contents import CellArray, Contents, Tag, rows_by_value
from ouu_torch.text import plain

_GMSH = "gmsh:physical"
# The arrays in which programs and formats keep materials and markers. A bare number means the first that has it.
_MATERIALS = [
    *(_GMSH, "MaterialIDs", "CellEntityIds", "medit:ref", "nastran:ref", "netgen:index", "su2:tag", "tetgen:ref"),
    *("ugrid:ref", "avsucd:material", "cell_tags"),
]
_BOOKKEEPING = ["gmsh:geometrical", "bulk_element_ids", "bulk_elem_ids", "vtkOriginalCellIds", "vtkGhostType"]
_MAX_VALUES = 1000  # Any other array with more distinct values holds data, not marks.
_MAX_OWN_VALUES = 100  # So does one that gives more elements than this a value each.
_ENTITIES = ["point", "curve", "surface", "volume"]


@dataclass
class Names:
    """The elements in `sets`, and the reasons why other names are `unusable`."""

    sets: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    unusable: dict[str, str] = field(default_factory=dict)


def numbered_sets(contents: Contents, dim: int) -> Names:
    """Each value is called array:number. It is also called by its title or else its number, if that is unambiguous."""
    names = Names(unusable=dict(contents.unusable))
    marked: dict[Tag, dict[str, np.ndarray]] = defaultdict(dict)  # The elements with each number, by array.
    for tag, elements in contents.groups.items():
        marked[tag][_GMSH] = elements
    dimensions = contents.dimensions()
    for array, (elements, values) in _integer_arrays(contents, names).items():
        for number, rows in rows_by_value(values).items():
            for own_dim, chosen in rows_by_value(dimensions[elements[rows]]).items():
                marked[own_dim, number][array] = elements[rows[chosen]]

    # Gmsh counts in each dimension anew, so point 1 has nothing to do with curve 1. The highest keeps the number.
    taken = {(True, name) for name in contents.element_sets} | {(False, name) for name in contents.element_sets}
    taken |= {(own_dim == dim, title) for (own_dim, _), title in contents.titles.items()}

    def free(name: str, own_dim: int) -> str:
        if (own_dim == dim, name) in taken:
            return f"{_ENTITIES[own_dim]}:{name}"
        taken.add((own_dim == dim, name))
        return name

    for (own_dim, number), arrays in sorted(marked.items(), key=lambda item: (-item[0][0], item[0][1])):
        qualified = {array: free(f"{array}:{number}", own_dim) for array in arrays if array != _GMSH}
        for array, name in qualified.items():
            names.sets[name].append(arrays[array])
        name = contents.titles.get((own_dim, number)) or free(str(number), own_dim)
        if (meant := _meant(arrays)) is not None:
            names.sets[name].append(meant)
        else:
            choices = " or ".join(map(plain, qualified.values()))
            names.unusable[name] = f"Several integer arrays have the value {number}. Say which: {choices}."

    for tag, title in contents.titles.items():
        if tag not in marked and title not in names.sets and title not in contents.element_sets:
            names.unusable[title] = (
                "The file has no elements in this group. Check that it is meshed. With Mesh.SaveAll, Gmsh keeps "
                "groups only in its format 4.1."
            )
    return names


def _meant(arrays: dict[str, np.ndarray]) -> np.ndarray | None:
    for material in _MATERIALS:
        if material in arrays:
            return arrays[material]
    first, *others = arrays.values()
    return first if all(np.array_equal(first, other) for other in others) else None


def _integer_arrays(contents: Contents, names: Names) -> dict[str, CellArray]:
    arrays = {}
    for array, (elements, values) in contents.cell_data.items():
        is_material = array in _MATERIALS
        if array in _BOOKKEEPING or not (values.dtype.kind in "biu" or (is_material and _are_whole(values))):
            continue
        count = len(np.unique(values))
        if not is_material and (count > _MAX_VALUES or count == len(values) > _MAX_OWN_VALUES):
            names.unusable[array] = f"This array has {count} values, too many to be names. Use a predicate."
        else:
            arrays[array] = CellArray(elements, np.abs(values) if array == _GMSH else values)
    return arrays


def _are_whole(values: np.ndarray) -> bool:
    return bool((np.isfinite(values) & (values == np.rint(values))).all())
