"""The options of the method: which samples are drawn, and where they are computed."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch

from ouu_torch.devices import resolve_device
from ouu_torch.errors import InputError, check_choice, check_integer, check_number, check_type
from ouu_torch.fields.choice import PADDINGS, SAMPLERS
from ouu_torch.memory import check_memory
from ouu_torch.points.base import PointSet, named_point_sets
from ouu_torch.points.lattice import SHIPPED_VECTOR, GeneratingVector, LatticePoints
from ouu_torch.points.random import RandomPoints

_BYTES_PER_SHIFT = 10**6  # Each keeps its own sums on every level.
_DTYPES = {"float64": torch.float64, "float32": torch.float32}


@dataclass(frozen=True)
class SamplingOptions:
    """docs/options.md explains those that users can set."""

    estimator: str = "mlqmc"
    points: str = "sobol"
    generating_vector: str | Path | None = None
    shifts: int = 10
    cautious: bool = True
    integrate_constant: bool = True
    variance_reduction: bool = True
    gradient_correction: bool = True
    sampler: str = "auto"
    padding: str = "smooth"
    objective_tolerance: float | None = None
    max_samples: int = 10**8
    max_seconds: float | None = None
    memory: float = 0.8
    device: Any = "auto"
    dtype: Any = "float64"
    seed: int = 0
    group: Any = None
    guard_fine_levels: bool = True  # Under `cautious`, doubt a variance far below that of the next coarser level.
    correct_threshold: bool = True  # Correct for the error of a risk's threshold, rather than fit that again.
    adapt_to_samples: bool = True  # Let the samples choose the importance sampling, the levels and the first counts.

    @property
    def multilevel(self) -> bool:
        return self.estimator in ("mlqmc", "mlmc")

    @property
    def quasi_random(self) -> bool:
        return self.estimator in ("mlqmc", "qmc")

    @property
    def adapts(self) -> bool:
        """Whether samples choose how the others are drawn."""
        return self.adapt_to_samples and self.variance_reduction

    def without_sampling(self) -> Self:
        """For a problem without a random input: one solve on the finest level."""
        single = copy.copy(self)
        vars(single).update(estimator="qmc", shifts=1, cautious=False)
        return single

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
        check_choice("estimator", self.estimator, ("mlqmc", "mlmc", "qmc", "mc"))
        check_choice("points", self.points, named_point_sets())
        check_choice("sampler", self.sampler, SAMPLERS)
        check_choice("padding", self.padding, PADDINGS)
        for name in ("cautious", "integrate_constant", "variance_reduction", "gradient_correction"):
            check_choice(name, getattr(self, name), (True, False))
        for name, minimum in {"shifts": 4, "max_samples": 1, "seed": 0}.items():
            check_integer(name, getattr(self, name), minimum)
        check_memory(_BYTES_PER_SHIFT * self.shifts, "So many `shifts`", "Lower `shifts`: 10 to 100 are enough.")
        check_number("memory", self.memory, 0, or_equal=True)
        for name in ("objective_tolerance", "max_seconds"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 0)
        if self.generating_vector is not None and self.points != "lattice":
            raise InputError("A `generating_vector` is for lattice rules. Set `points`=lattice too.")
        if self.group is not None:
            check_type("group", self.group, torch.distributed.ProcessGroup, "torch.distributed.group.WORLD")
        dtype = str(self.dtype).removeprefix("torch.")
        check_choice("dtype", dtype, _DTYPES)
        object.__setattr__(self, "dtype", _DTYPES[dtype])
        object.__setattr__(self, "device", resolve_device(self.device))
