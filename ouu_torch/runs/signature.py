"""What a resumed run must share with the first. Data enters as a checksum, so that a changed file shows."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, builtin
from ouu_torch.estimator.program import Program
from ouu_torch.fields.correlation import MaternCorrelation
from ouu_torch.model.inputs import Field, Variables
from ouu_torch.problems.forward import Traits
from ouu_torch.problems.options import Options
from ouu_torch.problems.statement import Statement
from ouu_torch.runs.checksums import values_at_all_sizes
from ouu_torch.statement.distributions import FieldOfVariables
from ouu_torch.statement.given import Given

Signature = dict[str, Any]


def signature(command: str, statement: Statement, program: Program, options: Options, **more: Tensor) -> Signature:
    """Of a `statement` and its plain `program`, under the `options` that the user has given."""
    forward, measures = statement.forward, program.measures
    settings: dict[str, object] = {
        "command": command,
        "levels": forward.levels,
        "alpha": statement.alphas or statement.alpha,
        "risk": repr(measures[0]),
        "sparsity": statement.sparsity,
        "actuator": [type(forward.actuation).__name__, len(forward.actuation.points)],
        "constraints": [repr(measure) for measure in measures[1:]],
        "random": list(statement.inputs),
        **options.sampling,
    }
    arrays = {"bounds": None if program.box is None else torch.cat(program.box).atan(), **more}
    own = Traits(settings, dict(arrays))
    given = Traits({}, {name: x.values for name, x in statement.inputs.items() if isinstance(x, Given)})
    for traits in (given, forward.traits(program.model), _of_inputs(statement, program), _of_goals(statement, program)):
        own = Traits(own.settings | traits.settings, own.arrays | traits.arrays)
    return {
        "settings": builtin(own.settings),
        "data": {name: _checksum(x) for name, x in own.arrays.items()},
        "functions": {name: list(map(_checksum, x)) for name, x in values_at_all_sizes(statement, program).items()},
    }


def check_signature(saved: Signature, present: Signature) -> None:
    """A saved one that `is_partial` has only some of the data."""
    remedy = "Restore it, or start a new run."
    if (command := saved["settings"]["command"]) != present["settings"]["command"]:
        raise InputError(f"Cannot resume: the command was {command}. Continue with that one.")
    for name, value in saved["settings"].items():
        if value != (now := present["settings"].get(name)):
            raise InputError(f"Cannot resume: `{name}` was {value}, and is now {now}. {remedy}")
    added = set() if saved.get("is_partial") else present["data"].keys() - saved["data"].keys()
    for name, (checksum, size) in (saved["data"] | dict.fromkeys(added, (math.nan, 0.0))).items():
        if name not in present["data"] or not math.isclose(checksum, present["data"][name][0], abs_tol=1e-10 * size):
            raise InputError(f"Cannot resume: the data of `{name.removesuffix(' term')}` has changed. {remedy}")
    for name, pieces in saved.get("functions", {}).items():
        pairs = itertools.zip_longest(pieces, present["functions"].get(name, []), fillvalue=(math.nan, 0.0))
        if not all(math.isclose(before, now, abs_tol=1e-8 * size) for (before, size), (now, _) in pairs):
            raise InputError(f"Cannot resume: the function `{name}` has changed. {remedy}")


def _of_inputs(statement: Statement, program: Program) -> Traits:
    inputs, traits, fields = program.model.description.inputs, Traits({}, {}), 0
    for name, source in inputs.items():
        if isinstance(source, Variables):
            values = [*source.affine, source.standard(torch.ones(1, dtype=torch.float64, device="cpu"))]
            if isinstance(field := statement.inputs[name], FieldOfVariables) and statement.forward.meshes is not None:
                values.append(field.summary(statement.forward.meshes.finest))
            traits.arrays[name] = torch.cat([x.detach().cpu().double().flatten() for x in values])
            continue
        prefix, fields = f"{name}." if fields else "", fields + 1
        own = _of_field(source, statement.forward.field_mean(program.model, name))
        traits.settings.update({prefix + key: value for key, value in own.settings.items()})
        traits.arrays.update({prefix + key: value for key, value in own.arrays.items()})
    return traits


def _of_field(field: Field, mean: Tensor) -> Traits:
    distribution = field.distribution
    settings = {
        "variance": distribution.variance,
        "correlation_length": distribution.lengths.tolist(),
        "nu": distribution.correlation.nu if isinstance(distribution.correlation, MaternCorrelation) else None,
        "cells": distribution.cells,
        "clip_eigenvalues": distribution.clip_eigenvalues,
        "measurements": None if distribution.measurements is None else distribution.measurements.digest,
        "field grids": [list(grid.cells) for grid in field.grids()],
    }
    lags = [torch.linspace(-1.5, 1.5, 7, dtype=torch.float64, device="cpu")] * len(distribution.lengths)
    return Traits(settings, {"correlation": distribution.correlation.table(lags), "mean": mean})


def _of_goals(statement: Statement, program: Program) -> Traits:
    """The target, the actuator, the cost and the functions of the state, by their values at made-up arguments."""
    forward, model = statement.forward, program.model
    count = len(program.control_space.weights)
    control = program.within_bounds(2 + torch.arange(count, dtype=torch.float64, device="cpu").sin())
    traits = Traits({}, forward.goal_arrays(model, statement.target, control))
    if statement.cost is not None:
        traits.arrays["cost"] = program.penalty(control, alpha=0.0)
    for (name, goal), part in zip(reversed(statement.losses.items()), reversed(program.loss_parts), strict=False):
        traits.arrays[name] = forward.trial_values(model, goal, part)
    if statement.constraints:
        pairs = zip(statement.constraints, program.constraints, strict=True)
        traits.arrays["constraints"] = torch.cat(
            [forward.trial_values(model, x.goal, *y.functional.parts) for x, y in pairs]
        )
        traits.arrays["at_most"] = torch.cat([own.at_most.flatten() for own in statement.constraints])
    return traits


def _checksum(array: Tensor | np.ndarray | None) -> list[float]:
    """A weighted sum, and the size against which its rounding is measured."""
    if array is None:
        return [0.0, 0.0]
    values = np.ravel(array.detach().cpu() if isinstance(array, Tensor) else array).astype(float)
    weights = 2 + np.sin(np.arange(len(values)))
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)  # Made-up arguments may lie outside a function's domain.
    values = values.clip(-1e290, 1e290)  # So that no sum overflows.
    return [float((values * weights).sum()), float(np.abs(values).sum())]
