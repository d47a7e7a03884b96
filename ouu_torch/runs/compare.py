"""What accounting for the uncertainty buys: two controls on the same fresh samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, check_integer
from ouu_torch.estimator.constraints import Constraints, ConstraintValue
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.loss_samples import LossSamples
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.program import Program
from ouu_torch.estimator.quantities import Losses
from ouu_torch.memory import check_memory
from ouu_torch.native.sharing import sharing_cores
from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import Problem, statement_of
from ouu_torch.problems.statement import Statement
from ouu_torch.runs.minimize import find_optimum
from ouu_torch.runs.run import Run
from ouu_torch.sampling.sampler import Sampler

if TYPE_CHECKING:
    from ouu_torch.drawing.figures import Picture

COMPARED = {"given": "this control", "deterministic": "ignoring the uncertainty"}
_STREAM = 2**31  # Training counts its streams from zero.
QUANTILES = (0.05, 0.5, 0.9, 0.95, 0.99)


@dataclass(frozen=True, eq=False)
class Spread:
    """The distribution of one control's loss: the tracking error ½‖u − g‖², plus the user's own."""

    mean: float
    mean_rmse: float
    std: float
    quantiles: dict[float, float]
    control_cost: float  # (α/2)‖z‖² and any cost or L1 term, which J adds.
    control: Tensor = field(repr=False)
    errors: Tensor = field(repr=False)  # One for each sample.
    constraints: list[ConstraintValue] = field(default_factory=list, repr=False)


@dataclass(frozen=True, eq=False)
class Comparison:
    given: Spread
    deterministic: Spread  # Of the control that is optimal if every input equals its mean.

    def plot(self) -> "Picture":
        """A matplotlib figure of both controls' losses and constraints."""
        from ouu_torch.drawing.comparison import comparison_figure

        spreads = {label: getattr(self, name) for name, label in COMPARED.items()}
        return comparison_figure({label: (own.errors, own.constraints) for label, own in spreads.items()})


def compare(
    problem: Problem,
    control: object,
    samples: int = 1000,
    *,
    quantiles: Sequence[float] = QUANTILES,
    tolerance: float | None = None,
    **options: object,
) -> Comparison:
    """Evaluate `control`, and the one that ignores the uncertainty, on the finest level.

    `samples` is rounded up to a multiple of the shifts. No training uses these samples, whatever the
    seed. `tolerance` is that of the deterministic optimization. This process does all the work.
    """
    return compare_on(statement_of(problem), control, samples, quantiles, tolerance, Options.parse(options))


@torch.inference_mode(False)
@torch.no_grad()
@sharing_cores()
def compare_on(
    statement: Statement,
    control: object,
    samples: int,
    quantiles: Sequence[float],
    tolerance: float | None,
    options: Options,
) -> Comparison:
    options = replace(options, group=None)
    run = Run(statement, options)
    sampler = Sampler(run.plain_program.model, run.options)
    shifts = sampler.options.shifts
    check_memory(100 * check_integer("samples", samples, 1), "A comparison on so many samples", "Ask for fewer.")
    count = math.ceil(samples / shifts)
    if not isinstance(quantiles, Sequence) or not all(0 <= quantile <= 1 for quantile in quantiles):
        raise InputError(f"`quantiles` must be a list of numbers between 0 and 1, not {quantiles}.")
    given = run.control(run.data("control", control))
    best = _deterministic_optimum(run, given, tolerance)
    spreads = (_spread(run.plain_program, sampler, control, count, quantiles) for control in (given, best))
    return Comparison(*(replace(run.delivered(spread), errors=spread.errors) for spread in spreads))


def _spread(program: Program, sampler: Sampler, control: Tensor, count: int, quantiles: Sequence[float]) -> Spread:
    counts, shifts = {sampler.finest: count}, sampler.options.shifts
    stream = sampler.stream(program.model, _STREAM, sampler.finest)
    losses = Corrections.of(Losses(program, gradients=False), sampler, stream, control[None])
    errors, constraints = LossSamples.of(losses, counts).values[0].cpu(), []
    if program.constraints:
        objective = SampleObjective(program, sampler, control[None], counts, _STREAM, gradients=False)
        constraints = Constraints(objective).values()
    return Spread(
        mean=float(errors.mean()),
        mean_rmse=float(errors.reshape(count, shifts).mean(0).std()) / math.sqrt(shifts) if shifts > 1 else 0.0,
        std=float(errors.std()) if len(errors) > 1 else 0.0,
        quantiles=dict(zip(quantiles, np.quantile(errors.numpy(), quantiles).tolist(), strict=True)),
        control_cost=float(program.penalty(control)),
        control=control.reshape(program.penalty.shape),
        errors=errors,
        constraints=constraints,
    )


def _deterministic_optimum(run: Run, given: Tensor, tolerance: float | None) -> Tensor:
    """A model that takes the control in other ways than as a load may have no solution at 0.

    A design begins anew, since it would keep the members that the uncertainty has asked for.
    """
    initial = 0 * given if run.program.model.description.is_affine else given
    if (is_density := run.statement.forward.is_density) is not None:
        initial = initial * torch.from_numpy(~is_density)
    nominal = Run(run.statement.nominal(), run.options, tolerance)
    return find_optimum(nominal, nominal.data("initial", initial), 200).control.flatten()
