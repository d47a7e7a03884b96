"""Warn if a risk with an exponential regret is infinite. Samples cannot show that, since they miss the far tail."""

import contextlib
import math
import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from ouu_torch.errors import Error, InputWarning
from ouu_torch.estimator.program import Program
from ouu_torch.model.base import Model
from ouu_torch.model.functional import Functional, as_rows
from ouu_torch.model.inputs import Field, GridValues, MeanDraw, ModelInput, Variables
from ouu_torch.model.solution import Samples
from ouu_torch.risks.measures import CVaR, MeanVariance, Risk

_DISTANCES = [2.0**k for k in range(1, 11)]  # From the mean, in standard deviations.


class _FarDraw(MeanDraw):
    """One sample, in which all normals of the input `name` are `distance`. A field is shifted by a constant."""

    def __init__(self, inputs: Mapping[str, ModelInput], like: Tensor, level: int, name: str, distance: float) -> None:
        super().__init__(inputs, like, level)
        self._name, self._distance = name, distance

    def variables(self, name: str) -> Tensor:
        source, mean = self.inputs[name], super().variables(name)
        assert isinstance(source, Variables)
        standard = source.standard(torch.full_like(mean, self._distance * (name == self._name)))
        return mean + source.affine.scale.detach().to(mean) * standard

    def field(self, name: str, level: int) -> GridValues:
        source, mean = self.inputs[name], super().field(name, level)
        assert isinstance(source, Field)
        shift = self._distance * (name == self._name) * math.sqrt(source.distribution.variance)
        return GridValues(mean.grid, mean.values + shift)


@torch.no_grad()
def warn_of_infinite_risks(program: Program, controls: Tensor) -> None:
    """At controls (C, m), for a program without preintegration.

    At t standard deviations the density has fallen by exp(−t²/2), so E exp(θQ) is infinite if θQ grows faster there.
    """
    for functional, measure in zip(program.functionals, program.measures, strict=True):
        if not isinstance(measure, Risk) or not (aversion := _aversion(measure)):
            continue
        for name, source in program.model.description.inputs.items():
            paths = (_path(program.model, functional, controls, name, sign) for sign in (1, -1))
            if any(_outgrows_density(aversion * path, source) for path in paths):
                warnings.warn(
                    f"The `risk` of `{functional.name}` is infinite, and its estimate means nothing: that grows so "
                    f"fast in the tail of {name!r} that it has no exponential moment. Bound the input, as `cut` or a "
                    "clamp does, or use CVaR.",
                    InputWarning,
                    stacklevel=2,
                )
                break


def _aversion(risk: Risk) -> float:
    """θ, if the regret grows as exp(θQ), and else 0."""
    if isinstance(risk, CVaR | MeanVariance):
        return 0.0
    excesses = 2 ** torch.arange(-100, 100, dtype=torch.float64, device="cpu")
    with contextlib.suppress(Exception):  # It may be meant for its own `fit` alone.
        logs = risk.regret(excesses[None])[0].cpu().log()
        is_exponential = logs[1:].isfinite() & (logs.diff() > 50)
        return float((logs.diff() / excesses.diff())[is_exponential].max()) if is_exponential.any() else 0.0
    return 0.0


def _path(model: Model, functional: Functional, controls: Tensor, name: str, sign: int) -> Tensor:
    """Q (distances, components), for as many of the distances as have a solution."""
    description, values = model.description, []
    level = min(description.first_level + 1, description.finest)
    forcing = model.forcing(controls.detach())[level]
    with contextlib.suppress(Error):
        for distance in _DISTANCES:
            draw = _FarDraw(description.inputs, model.workspace.like, level, name, sign * distance)
            solution = model.solve(Samples(level, draw, model.parameters(level), forcing, needs_adjoint=False))
            own = as_rows(functional.values(solution, functional.tensors(level))).cpu()[:, 0]
            if not own.isfinite().all():
                break
            values.append(own)
    return torch.stack(values) if values else torch.empty(0, 0)


def _outgrows_density(path: Tensor, source: ModelInput) -> bool:
    """For θQ along the distances. A quadratic may, if the density along that line is known."""
    if len(path) < 3:
        return False
    before, last = path[-3:].diff(dim=0)
    fall = 3 / 8 * _DISTANCES[len(path) - 1] ** 2  # Of the log density of one normal, over the last doubling.
    is_superquadratic = (before > 0) & (last > 6 * before) & (last > 1e-6 * path[-1].abs())
    return bool(is_superquadratic.any() or (isinstance(source, Variables) and (last > len(source) * fall).any()))
