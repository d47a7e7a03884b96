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
from ouu_torch.statement.ensemble import Realizations

if TYPE_CHECKING:
    from ouu_torch.drawing.figures import Picture

COMPARED = {"given": "this control", "deterministic": "ignoring the uncertainty"}
_STREAM = 2**31  # Training counts its streams from zero.
QUANTILES = (0.05, 0.5, 0.9, 0.95, 0.99)


@dataclass(frozen=True, eq=False)
class Spread:
    """The distribution of one control's loss in a `Comparison`. The loss is the tracking error plus your own.

    Attributes:
        mean: of the loss.
        mean_rmse: the sampling error of that mean.
        std: the loss's standard deviation.
        quantiles: maps each probability to its quantile.
        control_cost: (α/2)‖z‖² and any cost or L1 term, which J adds.
        control: the one that was tested.
        errors: each sample's loss, (samples,).
        constraints: a `ConstraintValue` for each constraint.

    Example:
        >>> problem = ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(), target=0.1)
        >>> spread = ouu.compare(problem, 1.0, samples=100).given
        >>> spread.errors.shape, spread.quantiles[0.05] < spread.mean < spread.quantiles[0.95]
        (torch.Size([100]), True)
    """

    mean: float
    mean_rmse: float
    std: float
    quantiles: dict[float, float]
    control_cost: float
    control: Tensor = field(repr=False)
    errors: Tensor = field(repr=False)
    constraints: list[ConstraintValue] = field(default_factory=list, repr=False)


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` returns: how two controls fare on the same samples.

    Attributes:
        given: the `Spread` of your control.
        deterministic: that of the control which is optimal if every input equals its mean.

    Example:
        >>> problem = ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(), target=0.1)
        >>> ouu.compare(problem, 1.0, samples=100).plot().savefig("comparison.png")
    """

    given: Spread
    deterministic: Spread

    def __str__(self) -> str:
        spreads = {label: getattr(self, name) for name, label in COMPARED.items()}
        return "\n".join(
            f"{label}: mean loss {own.mean:.6g} ± {own.mean_rmse:.1e}, standard deviation {own.std:.3g}, "
            f"cost of the control {own.control_cost:.6g}"
            for label, own in spreads.items()
        )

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
    """Test a control on fresh samples, beside the control that is optimal if every input equals its mean.

    The samples are solved on the finest mesh, by this process alone. No training uses them, whatever the seed.

    Args:
        problem: whose loss and constraints to evaluate.
        control: as data or an earlier result.
        samples: their number, which is rounded up to a multiple of the option `shifts`.
        quantiles: of the loss, to report.
        tolerance: of the optimization that ignores the uncertainty.
        **options: how to sample and solve. See :doc:`/options`.

    Returns:
        The `Comparison` of both.

    Raises:
        InputError: if an argument cannot be used.
        NumericalError: if a sample has no solution.

    Example:
        >>> problem = ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(variance=1.0), target=0.1)
        >>> comparison = ouu.compare(problem, ouu.minimize(problem), samples=200)
        >>> comparison.given.mean < comparison.deterministic.mean
        True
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
    inputs = {name: x.unweighted() if isinstance(x, Realizations) else x for name, x in statement.declared.items()}
    run = Run(replace(statement, declared=inputs), options)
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
