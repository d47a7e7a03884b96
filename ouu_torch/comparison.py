"""What accounting for the uncertainty buys: two controls on the same fresh samples."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, check_integer
from ouu_torch.fem.assembly import squared_norm
from ouu_torch.fields.covariance import Matern
from ouu_torch.model.ensemble import Ensemble
from ouu_torch.model.state import state_inputs
from ouu_torch.model.tracking import Losses, Tracking, target_inputs
from ouu_torch.optimize.minimize import minimize
from ouu_torch.options import Options
from ouu_torch.problem import Problem, as_control, begin_run

_GENERATION = 2**31  # Training counts its generations from zero.


@dataclass(frozen=True, eq=False)
class Spread:
    """The distribution of one control's tracking error ½‖u − g‖²."""

    mean: float
    mean_rmse: float
    std: float
    quantiles: dict[float, float]
    control_cost: float  # (α/2)‖z‖², which J adds.
    control: Tensor = field(repr=False)
    errors: Tensor = field(repr=False)  # One for each sample.


@dataclass(frozen=True, eq=False)
class Comparison:
    given: Spread
    deterministic: Spread  # Of the control that is optimal if Z equals its mean.


@torch.no_grad()
def compare(
    problem: Problem,
    control: Any,
    samples: int = 1000,
    *,
    quantiles: Sequence[float] = (0.05, 0.5, 0.9, 0.95, 0.99),
    tolerance: float | None = None,
    **options: Any,
) -> Comparison:
    """Evaluate `control`, and the one that ignores the uncertainty, on the finest mesh.

    `samples` is rounded up to a multiple of the shifts. No training uses these samples, whatever the
    seed. `tolerance` is that of the deterministic optimization. This process does all the work.
    """
    begin_run(problem)
    options = {**options, "group": None}
    settings = Options.parse(options)
    count = -(-check_integer("samples", samples, 1) // settings.shifts)
    if not isinstance(quantiles, Sequence) or not all(0 <= quantile <= 1 for quantile in quantiles):
        raise InputError(f"`quantiles` must be a list of numbers between 0 and 1, not {quantiles}.")
    certain = problem._replace(field=Matern(variance=0, mean=problem.field.mean, cells=1), risk=None)
    baseline = minimize(certain, tolerance, **{**options, "estimator": "qmc", "shifts": 4, "cautious": False})
    controls = torch.cat([as_control(problem, "control", control, settings.device), baseline.control[None]])

    ensemble = Ensemble(problem, settings, keep="never")
    finest = ensemble.finest
    inputs = state_inputs(ensemble, controls) | target_inputs(ensemble)
    losses = Losses(Tracking(ensemble, ensemble.samples(_GENERATION, finest), inputs), {finest: count}).losses.cpu()
    costs = problem._alpha_value / 2 * squared_norm(problem._control_masses[-1], controls)
    spreads = (
        Spread(
            mean=float(errors.mean()),
            mean_rmse=float(errors.reshape(count, -1).mean(0).std()) / settings.shifts**0.5,
            std=float(errors.std()),
            quantiles=dict(zip(quantiles, np.quantile(errors.numpy(), quantiles).tolist(), strict=True)),
            control_cost=float(cost),
            control=z,
            errors=errors,
        )
        for errors, cost, z in zip(losses, costs, controls, strict=True)
    )
    return Comparison(*spreads)
