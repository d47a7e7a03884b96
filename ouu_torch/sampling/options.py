"""How expectations are computed: the keyword options that all entry points share."""

import copy
import difflib
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from ouu_torch.devices import HOST, resolve_device, upload
from ouu_torch.errors import InputError, builtin, check_choice, check_integer, check_number, check_type
from ouu_torch.fields.choice import PADDINGS, SAMPLERS
from ouu_torch.points.base import PointSet, named_point_sets
from ouu_torch.points.lattice import SHIPPED_VECTOR, GeneratingVector, LatticePoints
from ouu_torch.points.random import RandomPoints
from ouu_torch.solvers import HOST_SOLVERS, SOLVERS

PAPER: Mapping[str, object] = MappingProxyType(
    {
        "points": "lattice",
        "cautious": False,
        "integrate_constant": False,
        "sampler": "circulant",
        "padding": "minimal",
        "field_coarsening": 4,
        "nodal_target": True,
    }
)
"""The options of the method as Guth and Van Barel published it: `minimize(problem, **PAPER)`."""

FORMAT_VERSION = 2
_SAMPLING = ("estimator", "shifts", "seed", *PAPER)
_DTYPES = {"float64": torch.float64, "float32": torch.float32}


@dataclass(frozen=True)
class Options:
    """See docs/api.md for the meaning of each."""

    estimator: str = "mlqmc"
    points: str = "sobol"
    generating_vector: str | Path | None = None
    shifts: int = 10
    cautious: bool = True
    integrate_constant: bool = True
    sampler: str = "auto"
    padding: str = "smooth"
    field_coarsening: int = 1
    nodal_target: bool = False
    max_samples: int = 10**8
    max_seconds: float | None = None
    solver: str = "auto"
    memory: float = 0.8
    device: Any = "auto"
    dtype: Any = "float64"
    seed: int = 0
    group: Any = None
    edition: int = field(default=FORMAT_VERSION, metadata={"internal": True})  # The format whose defaults hold.

    @classmethod
    def names(cls) -> list[str]:
        return [option.name for option in fields(cls) if not option.metadata]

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

    @property
    def multilevel(self) -> bool:
        return self.estimator in ("mlqmc", "mlmc")

    @property
    def quasi_random(self) -> bool:
        return self.estimator in ("mlqmc", "qmc")

    @property
    def is_plain(self) -> bool:
        """The paper's sampler, and stored samples of format 1, come without the levers that have no option."""
        return self.edition == 1 or self.sampler == "circulant"

    def without_sampling(self) -> "Options":
        """For a problem without a random input: one solve on the finest mesh."""
        single = copy.copy(self)
        vars(single).update(estimator="qmc", shifts=1, cautious=False)
        return single

    def place(self, tensor: Tensor) -> Tensor:
        return upload(tensor, self.device, self.dtype)

    def point_sets(self) -> tuple[Callable[..., PointSet], int]:
        """What makes a level's point set, and how many points that has."""
        if not self.quasi_random:
            return RandomPoints, RandomPoints.capacity
        if self.points == LatticePoints.name:
            vector = GeneratingVector.read(self.generating_vector or SHIPPED_VECTOR)
            return partial(LatticePoints, vector=vector), vector.capacity
        kind = named_point_sets()[self.points]
        return kind, kind.capacity

    def __post_init__(self) -> None:
        for name in self.names():
            object.__setattr__(self, name, builtin(getattr(self, name)))
        check_choice("estimator", self.estimator, ("mlqmc", "mlmc", "qmc", "mc"))
        check_choice("points", self.points, named_point_sets())
        check_choice("sampler", self.sampler, SAMPLERS)
        check_choice("padding", self.padding, PADDINGS)
        check_choice("solver", self.solver, ("auto", *SOLVERS))
        for name in ("cautious", "integrate_constant", "nodal_target"):
            check_choice(name, getattr(self, name), (True, False))
        for name, minimum in {"shifts": 4, "field_coarsening": 1, "max_samples": 1, "seed": 0}.items():
            check_integer(name, getattr(self, name), minimum)
        check_number("memory", self.memory, 0, or_equal=True)
        if self.max_seconds is not None:
            check_number("max_seconds", self.max_seconds, 0)
        if self.generating_vector is not None and self.points != "lattice":
            raise InputError("A `generating_vector` is for lattice rules. Set `points`=lattice too.")
        if self.group is not None:
            check_type("group", self.group, torch.distributed.ProcessGroup, "torch.distributed.group.WORLD")
        dtype = str(self.dtype).removeprefix("torch.")
        check_choice("dtype", dtype, _DTYPES)
        object.__setattr__(self, "dtype", _DTYPES[dtype])
        needs_host = self.device == "auto" and self.solver in HOST_SOLVERS
        object.__setattr__(self, "device", HOST if needs_host else resolve_device(self.device))
