"""What a string in a config means: data, a term, a part, or a column of a table."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.app.formula import Data, Formula, TermFormula, check_name, names_in
from ouu_torch.app.paths import STATE_NAMES, is_file, matching_files
from ouu_torch.app.postfix import COMPARISONS
from ouu_torch.app.schema import ProblemConfig
from ouu_torch.errors import InputError, check_choice, check_type
from ouu_torch.files.data import is_over_time, read_column, read_places
from ouu_torch.files.data.arrays import load_arrays, read_coefficients, stacked_arrays
from ouu_torch.files.data.time_table import TimeTable
from ouu_torch.geometry.blocks import as_blocks
from ouu_torch.statement.domain import meshes_of
from ouu_torch.text import plain, read_bytes, split_name, suffix_of


class Reader:
    """Turns the values of a problem's config into the library's arguments. Messages call each by its `name`."""

    def __init__(self, config: ProblemConfig, domain: ouu.Domain, has_time: bool) -> None:
        check_type("data", config.data or {}, dict, "{base: base.asc}")
        check_type("random", config.random or {}, dict, '{wind: "Uniform(5, 10)"}')
        check_type("given", config.given or {}, dict, "{load: 0.0}")
        self._config, self._domain, self._named = config, domain, meshes_of(domain).finest
        self.equations, self.actuators = (_entries(key, getattr(config, key)) for key in ("equations", "actuators"))
        self.states = {name: int("young" in own) for name, own in self.equations.items()}  # With their axes.
        self.controls = list(self.actuators) or ["control"]
        self._inputs = [*(config.random or {}), *(config.given or {})]
        self._names = [*STATE_NAMES, *(config.data or {}), *self._inputs, *self.states, *self.actuators]
        self.of_time = ["t"] if has_time and "t" not in self._names else []  # What formulas call it, if they can.
        self._names += self.of_time

    @property
    def coordinates(self) -> tuple[int, ...]:
        """The axes of the mesh's file."""
        return self._named.coordinates

    def target(self, value: Any) -> Any:
        """A system's is by state, and a body's by axis."""
        if not self.states:
            return self.data("target", value)
        if result := stored_result(value, "control"):
            return result
        if not isinstance(value, dict):
            example = f"{{{next(iter(self.states))}: 1.0}}"
            raise InputError(f"problem.target must map states to data, as in {example}, or be null, not {value!r:.60}.")
        return {
            name: [self.data("target", x) for x in own] if isinstance(own, list) else self.data("target", own)
            for name, own in value.items()
        }

    @cached_property
    def named_data(self) -> Data:
        """The files of `problem.data`."""
        given = {name: entry for name, entry in (self._config.data or {}).items() if entry is not None}
        for name in given:
            check_name(f"problem.data.{name}", name, [*STATE_NAMES, *self._inputs])
        return {name: self._named_file(f"problem.data.{name}", entry) for name, entry in given.items()}

    def data(self, name: str, value: Any) -> Any:
        """A string is a file or a formula, and a dict gives data by part. Anything else passes through."""
        if isinstance(value, dict):
            return {self.part(name, part): self.data(name, item) for part, item in self._by_part(value).items()}
        if isinstance(value, list) or (value is None and name in ("control", "initial", "mean")):
            raise InputError(f"`{name}` must be a number, a formula, a file or a run's folder, not {value}.")
        if not isinstance(value, str):
            return value
        if not self.is_file(value):
            if self._varies(value):
                return self.formula(name, value, self.of_time)
            return Formula(name, value, self.named_data).checked()
        if name == "target" and self.of_time and (result := stored_result(value, "mean_trajectory")):
            return result
        path, array = split_name(value)
        if name == "target" and _is_result(path):
            array = array or "mean_state"
        return self._file(path, array, self._config.fill, None)

    def members(self, value: Any) -> Any:
        """An ensemble's: a list of data, files that match a pattern with *, or one .npy file that holds them all."""
        if isinstance(value, list | tuple):
            return [self.data("members", own) for own in value]
        if suffix_of(Path(str(value))) == ".npy" and Path(str(value)).is_file():
            return stacked_arrays(Path(value))
        if not (files := matching_files(value)):
            raise InputError(
                f"No file matches {value!r}. Give a list of data, a pattern such as 'k/*.asc', or an .npy file."
            )
        return [self.data("members", own) for own in files]

    def term(self, name: str, value: Any, known: Collection[str]) -> Any:
        """A formula in the `known` names is a pointwise function, and anything else is data."""
        if isinstance(value, dict):
            return {self.part(name, part): self.term(name, x, known) for part, x in self._by_part(value).items()}
        if isinstance(value, list):
            return tuple(self.term(name, item, known) for item in value)
        if isinstance(value, str) and not self.is_file(value):
            formula = self.formula(
                f"{name} in problem.equations" if self.equations else f"problem.equation.{name}", value, known
            )
            if set(formula.arguments) - {"x"}:
                return formula
            function = self.data(name, value)
            return lambda x: function(x)
        return self.data(name, value)

    def formula(self, key: str, text: str, known: Collection[str]) -> TermFormula:
        for name in (names_in(text) or set()) & self.named_data.keys():
            if isinstance(table := self.named_data[name], TimeTable) and not {"t"} & {*known} & {*self.of_time}:
                raise table.needs_time(key)
        vectors = [name for name, own in (self._config.given or {}).items() if isinstance(own, list)]
        return TermFormula(key, text, known, self.named_data, self.states, vectors)

    def coefficients(self, name: str, value: Any, axes: tuple[int, ...]) -> Any:
        """Under a time, a string may also be a formula in t, or a table over time."""
        if isinstance(value, str) and self.of_time and not self.is_file(value) and self._varies(value):
            return self.data(name, value)
        if isinstance(value, str) and self.of_time and is_over_time(value, self._named.coordinates):
            return self._file(*split_name(value), self._config.fill, None)
        return coefficients(name, value, axes)

    def part(self, name: str, value: Any) -> Any:
        """A name that the mesh has, or else a condition. Any other name is left for the library to refuse."""
        if isinstance(value, list):
            return [self.part(name, one) for one in value]
        if value is None:
            return None
        text = str(value)
        if text in self._parts:
            return text
        if Path(text).is_absolute():  # Release 0.2.0 stored a name with a dot as a path.
            return max((part for part in self._parts if text.endswith(f"/{part}")), key=len, default=text)
        if not any(sign in text for sign in (*COMPARISONS, "=")) and not (names_in(text) or set()) & {*self.named_data}:
            return text
        formula = Formula(name, text, self.named_data)

        def predicate(points: Tensor) -> Tensor:
            return formula(points) != 0

        predicate.__name__ = text
        return predicate

    def points(self, value: Any) -> Any:
        """A string is a table's path."""
        return read_places(value, self._named.coordinates).tolist() if isinstance(value, str) else value

    def column(self, value: Any) -> Any:
        """A string is "table:column", with one number for each of that table's points."""
        return read_column(value, self._named.coordinates).tolist() if isinstance(value, str) else value

    def is_file(self, value: object) -> bool:
        return is_file(value, self._names)

    @cached_property
    def _parts(self) -> set[str]:
        return {*self._named.zones, *self._named.parts, *self._named.unusable}

    def _varies(self, formula: str) -> bool:
        names = names_in(formula) or set()
        return any(name in self.of_time or isinstance(self.named_data.get(name), TimeTable) for name in names)

    def _by_part(self, given: dict[Any, Any]) -> dict[Any, Any]:
        """An override splits a name such as Plate-1.Bottom at its dot."""
        joined: dict[Any, Any] = {}
        for part, value in given.items():
            if isinstance(value, dict) and any(name.startswith(f"{part}.") for name in self._parts):
                joined |= self._by_part({f"{part}.{rest}": item for rest, item in value.items()})
            else:
                joined[part] = value
        return joined

    def _named_file(self, key: str, entry: object) -> Callable[..., Tensor]:
        settings: dict[str, Any] = entry if isinstance(entry, dict) else {"file": entry}
        if settings.keys() - {"file", "per_cell", "fill"} or not isinstance(settings.get("file"), str):
            raise InputError(f"{key} must be a file, or {{file: ..., per_cell: ..., fill: ...}}, not {entry!r:.60}.")
        check_choice(f"{key}.per_cell", settings.get("per_cell"), (None, True, False))
        check_choice(f"{key}.fill", settings.get("fill"), (None, "nearest"))
        path, array = split_name(settings["file"])
        return self._file(path, array, settings.get("fill") or self._config.fill, settings.get("per_cell"))

    def _file(self, path: Path, array: str | None, fill: str | None, per_cell: bool | None) -> Callable[..., Tensor]:
        """`problem.per_cell` is for grids alone: a table of boreholes is still interpolated."""
        dates: dict[str, Any] = {"start": self._config.time.start, "time_unit": self._config.time.unit}
        function: Any = ouu.read_data(path, self._domain, array, fill=fill, per_cell=per_cell, **dates)
        if self._config.per_cell is None or isinstance(function, TimeTable) or not function.may_be_blocks:
            return function
        function = replace(function, may_be_blocks=False)
        return as_blocks(function) if self._config.per_cell else function


def _entries(key: str, given: Any) -> dict[str, dict[str, Any]]:
    """Of a config's mapping from names to keys, without those that are null."""
    check_type(f"problem.{key}", given or {}, dict, "{name: {key: value}}")
    entries = {name: own for name, own in (given or {}).items() if own is not None}
    for name, own in entries.items():
        check_name(f"problem.{key}.{name}", name)
        check_type(f"problem.{key}.{name}", own, dict, "{key: value}")
    return {name: {term: x for term, x in own.items() if x is not None} for name, own in entries.items()}


def coefficients(name: str, value: Any, axes: tuple[int, ...]) -> np.ndarray | Any:
    """A string is a run's folder, or the column of a table whose coordinates are the `axes`."""
    if not isinstance(value, str):
        return value
    path, _ = split_name(value)
    if not path.exists():
        raise InputError(
            f"`{name}` must be a number, a list of the actuator's coefficients, a run's folder or table.csv:column. "
            f"There is no file {plain(value, 1000)}."
        )
    if not _is_result(path):
        return read_column(value, axes)
    path = path / "result.npz" if path.is_dir() else path
    return read_coefficients(read_bytes(path), plain(path, limit=1000))


def stored_result(value: Any, array: str) -> ouu.Estimate | ouu.Optimum | None:
    """The one that a string names, if it has that `array`."""
    if not isinstance(value, str) or not Path(value).expanduser().exists() or not _is_result(Path(value).expanduser()):
        return None
    path = Path(value).expanduser()
    path = path / "result.npz" if path.is_dir() else path
    arrays = load_arrays(read_bytes(path), plain(path, limit=1000))
    return ouu.load_result(path) if isinstance(arrays, dict) and array in arrays else None


def _is_result(path: Path) -> bool:
    return path.is_dir() or suffix_of(path) == ".npz"
