"""What a table's columns mean, by their labels."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from ouu_torch.errors import InputError
from ouu_torch.text import listed, plain

_AROUND = "utm|coordinates?|coords?|coor|koordinate|koord|location|loc|position|pos|point|centroid|center|centre|local"
_UNITS = "m|km|cm|mm|um|μm|ft|feet|meters?|metres?|masl|asl"
_BEFORE, _AFTER = rf"(?:(?:{_AROUND}) ?)*", rf"(?: ?(?:{_AROUND})| (?:{_UNITS}|(?:utm|zone) ?\d+[a-z]?))*"
_EXACT = {"x": 0, "y": 1, "z": 2, "points:0": 0, "points:1": 1, "points:2": 2}  # The last three are ParaView's.
_WORDS = ("x|easting|eastings|rechtswert", "y|northing|northings|hochwert", "z|elevation|elev|altitude")
_WEAK_WORDS = ("east|e", "north|n")  # They count only as a pair: alone, n is a porosity.
_GEOGRAPHIC = re.compile(r"\b(lat|latitude|lon|long|lng|longitude)\b")
_NO_VALUES = re.compile(
    r"(.* )?(id|name)|(well|borehole|bore|hole|station|site|sample|gauge|point) ?(id|no|nr|number)?"
    r"|no|nr|number|index|fid|objectid|unnamed \d+|date|notes?|comments?|remarks?"
)


class Wanted(NamedTuple):
    """What to take from a table: the coordinates along the domain's `axes`, and any column `name` of values."""

    axes: tuple[int, ...]
    name: str | None = None
    has_values: bool = True
    may_vary: bool = False  # In time.

    @property
    def width(self) -> int:
        """The numbers that a row needs."""
        return len(self.axes) + self.has_values


def label(cell: str) -> str:
    """Without case, a comment sign or a unit in brackets."""
    bare = unicodedata.normalize("NFKC", cell[:200]).strip().strip("#% \"'\u200b\ufeff")
    return " ".join(re.sub(r"[(\[].*[)\]]$", "", bare).casefold().split())


def axis_columns(labels: Sequence[str]) -> dict[int, list[int]]:
    """For each axis that the labels name, the columns that name it most plainly: x goes before Easting."""
    words = [words_of(cell) for cell in labels]

    def matching(names: str) -> list[int]:
        return [k for k, word in enumerate(words) if re.fullmatch(f"{_BEFORE}(?:{names}){_AFTER}", word)]

    exact = [[k for k, cell in enumerate(labels) if _EXACT.get(label(cell)) == axis] for axis in range(3)]
    found = [columns or matching(names) for columns, names in zip(exact, _WORDS, strict=True)]
    weak = [matching(names) for names in _WEAK_WORDS]
    if not found[0] and not found[1] and all(weak):
        found[:2] = weak
    return {axis: columns for axis, columns in enumerate(found) if columns}


def is_geographic(labels: Sequence[str]) -> bool:
    return any(_GEOGRAPHIC.search(words_of(cell)) for cell in labels)


def is_exact_axis(cell: str) -> bool:
    return label(cell) in _EXACT


def coordinate_columns(labels: Sequence[str], axes: tuple[int, ...], source: str) -> list[int]:
    """The column of each of the domain's `axes`. A section's two may also be headed x and y, as its formulas say."""
    named = axis_columns(labels)
    if not named.keys() >= set(axes) and named.keys() == set(range(len(axes))):
        axes = tuple(range(len(axes)))
    for axis in axes:
        if len(named.get(axis, [])) > 1:
            twins = listed(labels[column] for column in named[axis])
            raise InputError(f"{source} has two columns named '{'xyz'[axis]}' or the like: {twins}. Rename one.")
    for axis in axes:
        if axis not in named:
            raise InputError(
                f"{source} has no column '{'xyz'[axis]}'. Its columns are: {listed(filter(None, labels))}. "
                f"{_remedy(labels, axis, axes)}"
            )
    return [named[axis][0] for axis in axes]


def value_column(
    labels: Sequence[str], coordinates: list[int], numeric: list[bool], source: str, name: str | None
) -> int:
    """The column `name`, or else the only one that may hold values. `numeric` is false for columns of text."""
    if name is None:
        chosen = _candidates(labels, coordinates, numeric)
        chosen = [k for k in chosen if label(labels[k]) == "value"] or chosen
    else:
        chosen = [k for k, cell in enumerate(labels) if cell == name]
        chosen = chosen or [k for k, cell in enumerate(labels) if label(cell) == label(name)]
    if len(chosen) == 1:
        return chosen[0]
    if len({labels[k] for k in chosen}) == 1:
        raise InputError(f"{source} has two columns named '{plain(labels[chosen[0]])}'. Rename one.")
    if not any(label(cell) for k, cell in enumerate(labels) if k not in coordinates):
        raise InputError(f"{source} has no column of values beside {listed(filter(None, labels))}. Add and head one.")
    absent = f"{source} has no column '{plain(name)}'. " if name and not chosen else ""
    raise InputError(
        f"{absent}Name the column to take from {source}, as in {source}:name. "
        f"Its columns are: {listed(filter(None, labels))}."
    )


def _candidates(labels: Sequence[str], coordinates: list[int], numeric: list[bool]) -> list[int]:
    """A further coordinate, such as z over a plane, is the value only if no other column can be."""
    free = [k for k, cell in enumerate(labels) if label(cell) and k not in coordinates]
    if len(free) == 1:
        return free
    free = [k for k in free if numeric[k] and not _NO_VALUES.fullmatch(words_of(labels[k]))]
    measured = [k for k in free if not axis_columns([labels[k]]) and not is_geographic([labels[k]])]
    return measured or [k for k in free if not is_geographic([labels[k]])]


def words_of(cell: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", label(cell)))


def _remedy(labels: Sequence[str], missing: int, axes: tuple[int, ...]) -> str:
    headings = ", ".join("xyz"[axis] for axis in axes)
    if is_geographic(labels):
        return (
            "Latitude and longitude are angles, not lengths. Project them to the mesh's coordinates, such as UTM; "
            f"if the mesh is in degrees too, head them {headings}."
        )
    if missing == axes[-1] and any("depth" in label(cell) for cell in labels):
        return f"A depth points down from an unknown level. Convert it to the mesh's '{'xyz'[missing]}'."
    return f"Head the coordinates {headings}, in any order."
