"""The picture of two controls on the same samples."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ouu_torch.drawing.figures import Picture
from ouu_torch.estimator.constraints import ConstraintValue


def comparison_figure(outcomes: Mapping[str, tuple[Tensor, Sequence[ConstraintValue]]]) -> Picture:
    """The share of samples whose loss exceeds each value, and the value of each constraint, by the controls' labels."""
    losses, constraints = next(iter(outcomes.values()))
    has_losses = bool(losses.any()) or not constraints
    columns = has_losses + len(constraints)
    figure = Picture(5.5 * columns, 3.6)
    panels = list(figure.subplots(1, columns, squeeze=False)[0])
    for place, (label, (losses, constraints)) in enumerate(outcomes.items()):
        if has_losses:
            panels[0].ecdf(losses.numpy(), complementary=True, label=label)
            panels[0].set(xlabel="loss", ylabel="share of samples above it", yscale="log")
        for panel, constraint in zip(panels[has_losses:], constraints, strict=True):
            _constraint(panel, constraint, label, place)
    for panel in panels:
        panel.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3)
        panel.grid(alpha=0.3)
    return figure


def _constraint(panel: Any, constraint: ConstraintValue, label: str, place: int) -> None:
    value, rmse, limit = (x.flatten().cpu().numpy() for x in (constraint.value, constraint.rmse, constraint.at_most))
    if constraint.probability is not None:
        value, limit = 1 - value, np.full(len(value), 1 - constraint.probability)
    components = np.arange(len(value))
    panel.bar(components + 0.4 * place - 0.2, value, 0.4, yerr=rmse, label=label)
    panel.hlines(limit, components - 0.5, components + 0.5, color="black", label="allowed" if place else None)
    panel.set(xlabel="component", ylabel="value" if constraint.probability is None else "probability of failure")
    panel.set_title(constraint.name, parse_math=False)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
