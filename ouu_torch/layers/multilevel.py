"""What the expectation layers share: frozen samples, their adaptation, and their statistics."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import ConvergenceWarning, InputError, builtin, check_integer, check_number, check_type
from ouu_torch.fem.data import nodal_values
from ouu_torch.layers.base import Layer, check_floating
from ouu_torch.model.average import Average
from ouu_torch.model.budget import Budget
from ouu_torch.model.coefficients import Cells, Samples
from ouu_torch.model.ensemble import Ensemble, splits_constant
from ouu_torch.model.report import check_format, renumbered
from ouu_torch.options import FORMAT_VERSION, Options
from ouu_torch.problem import Problem
from ouu_torch.results import Level

Estimation = tuple[Average, Callable[[], Tensor]]
"""An estimate, and how to make the layer's output from it."""


class MultilevelLayer(Layer):
    """A deterministic function of its inputs until `resample` or `adapt` is called.

    Args:
        samples: N_ℓ, as one number for all levels or one a level. By default the estimator's warm-up.
        options: as for `minimize`, but the device is the CPU unless given. `.to()` changes it and the dtype.

    Attributes:
        levels: the statistics of the last call.
        rmse: of the last call; the worst, for a batch of controls.
    """

    _placement: Tensor

    def __init__(self, problem: Problem, *, samples: int | Sequence[int] | None = None, **options: Any) -> None:
        super().__init__()
        check_type("problem", problem, Problem, "Problem(domain, field, target)")
        self.problem, self._options = problem, Options.parse({"device": "cpu", **options})
        placement = torch.empty(0, device=self._options.device, dtype=self._options.dtype)
        self.register_buffer("_placement", placement, persistent=False)
        self._built: tuple[tuple[object, ...], Ensemble] | None = None
        self._layouts: dict[str, Any] = {}
        self._cells: Cells | None = None  # Of the field grids. A learnt length must not change them.
        self._generation = 0
        self._counts = self._ensemble().warm_up()
        self.levels: list[Level] = []
        self.rmse: float | None = None
        if samples is not None:
            self.samples = samples

    @property
    def samples(self) -> list[int]:
        """N_ℓ on each level in use. Powers of two suit QMC points best."""
        return list(self._counts.values())

    @samples.setter
    def samples(self, samples: int | Sequence[int]) -> None:
        counts = list(samples) if isinstance(samples, Sequence | np.ndarray) else [samples] * len(self._counts)
        levels, capacity = list(self._ensemble().warm_up()), self._ensemble().coefficients.capacity
        if len(counts) == self.problem.domain.levels:  # One for each of the user's own levels, and none beneath.
            levels = levels[-len(counts) :]
        if len(counts) != len(levels) or any(check_integer("samples", n, 1) > capacity for n in counts):
            raise InputError(f"`samples` must be one number or {len(levels)}, up to {capacity}, not {samples}.")
        self._counts = dict(zip(levels, map(int, counts), strict=True))

    def resample(self) -> None:
        """Switch to new, independent samples, as many as before."""
        self._generation += 1

    def adapt(self, *args: Any, tolerance: float, **kwargs: Any) -> bool:
        """Add samples until `rmse` meets `tolerance` at these arguments of `forward`; whether it does."""
        check_number("tolerance", tolerance, 0)
        with torch.inference_mode(False), torch.no_grad():
            self.problem._forget()
            average, _ = self._estimate(*args, **kwargs)
            reason = average.refine(tolerance, Budget(average.ensemble))
        self._counts = dict(average.estimator.counts)
        self._observe(average)
        if reason:
            warnings.warn(f"Not converged. {reason}", ConvergenceWarning, stacklevel=2)
        return reason is None

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "options": self._options.sampling,
            "generation": self._generation,
            "counts": dict(self._counts),
            "layouts": builtin(self._present_layouts()),
            "edition": self._options.edition,
            "cells": builtin(self._cells),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        check_format(state["format_version"], "The state dict")
        beneath = self.problem.domain._hierarchy.beneath
        if state["format_version"] == 1:
            state = renumbered(state, beneath) | {"edition": 1, "cells": None}
        options = replace(self._options, seed=state["options"]["seed"], edition=state["edition"])
        present = {**options.sampling, "levels": self.problem.domain.levels}
        for name, value in {**state["options"], "levels": max(state["counts"]) + 1 - beneath}.items():
            if present[name] != value:
                raise InputError(f"The state dict has `{name}`={value}, and this layer {present[name]}. Match them.")
        self._options, self._generation, self._counts = options, state["generation"], dict(state["counts"])
        self._layouts, self._cells, self._built = dict(state["layouts"]), state["cells"], None

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {**state, "_layouts": self._present_layouts(), "_built": None}

    def _estimate(self, *args: Any, **kwargs: Any) -> Estimation:
        raise NotImplementedError

    def _is_quadratic(self) -> bool:
        """Whether the quantity integrates the constant part of Z itself."""
        return False

    def _forward(self, control: Tensor, *args: Any) -> Tensor:
        self.problem._forget()
        average, output = self._estimate(control, *args)
        self._observe(average)
        return output().to(min(control.dtype, self._placement.dtype, key=lambda dtype: dtype.itemsize))

    def _observe(self, average: Average) -> None:
        with torch.no_grad():
            self.levels, self.rmse = average.levels(), average.estimator.rmse

    def _controls(self, control: Tensor) -> Tensor:
        """Checked, as (..., nodes) in float64."""
        check_floating("control", control)
        if control.device != self._placement.device:
            raise InputError(f"`control` is on {control.device} and the layer on {self._placement.device}. Use .to().")
        return nodal_values("control", control, self.problem.domain._finest, batch=True)

    def _ensemble(self) -> Ensemble:
        """Built anew if the layer has moved, or its problem has changed in kind."""
        device, dtype, problem = self._placement.device, self._placement.dtype, self.problem
        quadratic = self._is_quadratic()
        key = (device, dtype, problem, problem.field, quadratic and splits_constant(problem, self._options))
        if self._built is None or self._built[0] != key:
            self._layouts = self._present_layouts()
            # A loop that resamples at every step would fill its memory with factors for nothing.
            options = replace(self._options, device=device, dtype=dtype)
            if self._built is not None and self._built[0][2:4] != key[2:4]:
                self._cells = None
            ensemble = Ensemble(problem, options, quadratic, "always" if problem.risk else "if repeated", self._cells)
            self._cells = ensemble.coefficients.cells
            for grid, sampler in ensemble.coefficients.samplers.items():
                sampler.restore(self._layouts.get(str(grid.cells)))
            self._built = key, ensemble
        return self._built[1]

    def _samples(self) -> Samples:
        return self._ensemble().samples(self._generation, min(self._counts))

    def _present_layouts(self) -> dict[str, Any]:
        if self._built is None:
            return self._layouts
        return {str(grid.cells): sampler.layout for grid, sampler in self._built[1].coefficients.samplers.items()}
