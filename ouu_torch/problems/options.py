"""The keyword options that all entry points share."""

import difflib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any

from ouu_torch.devices import HOST
from ouu_torch.discretization.options import MeshOptions
from ouu_torch.errors import InputError, builtin, check_choice, check_integer
from ouu_torch.points.lattice import GeneratingVector
from ouu_torch.sampling.options import SamplingOptions
from ouu_torch.solvers import HOST_SOLVERS, SOLVERS

PAPER: Mapping[str, object] = MappingProxyType(
    {
        "points": "lattice",
        "cautious": False,
        "integrate_constant": False,
        "variance_reduction": False,
        "gradient_correction": False,
        "sampler": "circulant",
        "padding": "minimal",
        "field_coarsening": 4,
        "nodal_target": True,
        "interpolate_coefficient": True,
    }
)
"""The options of the method as Guth and Van Barel published it: `minimize(problem, **PAPER)`."""

_SAMPLING = ("estimator", "shifts", "seed", *PAPER)
_WITHOUT_KEYWORD = (
    "guard_fine_levels",
    "correct_threshold",
    "adapt_to_samples",
    "first_level",
    "resolve_correlation_length",
    "match_mesh",
    "field_refinements",
    "average_boundary_values",
    "integrate_goals_as_terms",
    "default_tolerance",
    "default_smoothing",
)
"""A new run has no reason to change these. Only a stored run or layer does, to go on as it began."""


@dataclass(frozen=True)
class Options(SamplingOptions, MeshOptions):
    """The method and the models each see their own half of them."""

    default_tolerance: float | None = None  # In place of one that suits the problem's scale.
    default_smoothing: float | None = None  # Of CVaR, in place of one that follows the spread.

    @classmethod
    def names(cls) -> list[str]:
        """Of those that users can set."""
        return [option.name for option in fields(cls) if option.name not in _WITHOUT_KEYWORD]

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Options":
        known = cls.names()
        for name in options.keys() - known:
            guess = "".join(f" Did you mean {word}?" for word in difflib.get_close_matches(name, known, 1))
            raise InputError(f"There is no option {name!r}.{guess} The options are: {', '.join(known)}.")
        return cls(**options)

    @property
    def sampling(self) -> dict[str, object]:
        """The options that decide the samples and, beyond rounding, their values."""
        checksum = None
        if self.generating_vector:
            checksum = zlib.crc32(str(GeneratingVector.read(self.generating_vector).entries.tolist()).encode())
        return {name: getattr(self, name) for name in _SAMPLING} | {"generating_vector": checksum}

    def __post_init__(self) -> None:
        for name in self.names():
            object.__setattr__(self, name, builtin(getattr(self, name)))
        check_choice("solver", self.solver, ("auto", *SOLVERS))
        for name in ("nodal_target", "interpolate_coefficient"):
            check_choice(name, getattr(self, name), (True, False))
        check_integer("field_coarsening", self.field_coarsening, 1)
        if self.device == "auto" and self.solver in HOST_SOLVERS:
            object.__setattr__(self, "device", HOST)
        super().__post_init__()
