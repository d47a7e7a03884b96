"""The shapes of Abaqus's element types."""

import re

from ouu_torch.errors import InputError
from ouu_torch.files.meshes.contents import unknown_cells
from ouu_torch.geometry.shapes import SHAPES, Shape
from ouu_torch.text import plain

_LINES = {2: "line", 3: "line3"}
_FACES = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_SOLIDS = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 15: "wedge15", 20: "hexahedron20"}
# A type is a family, a number that is mostly that of its nodes, and letters for variants.
_FAMILIES = [
    (r"(?:C3D|DC3D|DCC3D|AC3D|EMC3D|FC3D|Q3D|COH3D|SC|CSS)(\d+)", _SOLIDS),
    (r"(?:CPS|CPE|CPEG|DC2D|DCC2D|AC2D|EMC2D|COH2D|S|DS|M3D|R3D|SFM3D|STRI)(\d)", _FACES),
    (r"(?:T2D|T3D|DC1D|DCC1D|AC1D|R2D|RB2D|RB3D)(\d)", _LINES),
    (r"(?:B|PIPE)[23](\d)", {1: "line", 2: "line3", 3: "line"}),
]
_WITHOUT_EXTENT = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|GAP|DGAP|JOINT"


def abaqus_shape(kind: str) -> Shape | None:
    """None for springs, point masses and the like, which are no part of the region."""
    kind = kind.upper()
    if re.match(_WITHOUT_EXTENT, kind):
        return None
    if "AX" in kind:
        raise InputError(
            f"The `mesh` has axisymmetric {plain(kind)} elements, and the equation would be solved in a plane. "
            "Revolve it into a solid. If the plane is meant, change the type to DC2D3, DC2D4, DC2D6 or DC2D8."
        )
    for pattern, names in _FAMILIES:
        if (match := re.match(pattern, kind)) and int(match[1]) in names:
            return SHAPES[names[int(match[1])]]
    raise unknown_cells(kind, "In Abaqus, take a continuum or heat transfer type such as DC2D4 or DC3D10.")
