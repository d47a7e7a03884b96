"""The paper's figures: ours solid, the published values dotted."""

from collections.abc import Mapping
from typing import Any

from ouu_torch.drawing.figures import Picture, variance_curves
from ouu_torch.study.convergence import TOLERANCES, Curves

Published = Mapping[str, Any] | None


def levels(ours: Mapping[str, list[float]], paper: Published) -> Picture:
    figure = Picture(9, 3.6)
    sizes, times = figure.subplots(1, 2)
    lines = [
        (sizes, "dimensions", "stochastic dimension"),
        (sizes, "nodes", "nodes"),
        (times, "field_seconds", "field"),
        (times, "solve_seconds", "state and adjoint"),
    ]
    for colour, (panel, key, label) in enumerate(lines):
        panel.semilogy(ours[key], "o-", color=f"C{colour}", ms=4, label=label)
        if paper and key in paper:
            panel.semilogy(paper[key], "x:", color=f"C{colour}", ms=9, label=f"{label}, paper")
    sizes.set(xlabel="level", title="Dimensions")
    times.set(xlabel="level", title="Seconds a sample")
    for panel in (sizes, times):
        panel.legend(fontsize="small")
        panel.grid(alpha=0.3)
    return figure


def costs(ours: Mapping[str, Mapping[str, Any]], paper: Published) -> Picture:
    figure = Picture(5.5, 4)
    panel = figure.subplots()
    for index, (estimator, curve) in enumerate(ours.items()):
        colour, points = f"C{index}", curve["points"]
        panel.loglog(TOLERANCES, [point["cost"] for point in points], color=colour, label=estimator.upper())
        faces = ["white" if point["extrapolated"] else colour for point in points]
        panel.scatter(TOLERANCES, [point["cost"] for point in points], 20, faces, edgecolors=colour, zorder=3)
        if paper:
            panel.loglog(TOLERANCES[: len(paper["cost"][estimator])], paper["cost"][estimator], ":", color=colour)
    panel.plot([], "o", color="gray", mfc="white", label="extrapolated")
    panel.set(xlabel="RMSE", ylabel="samples on the finest mesh", title="Cost")
    return _finish(figure, paper)


def variances(ours: Curves, paper: Published) -> Picture:
    figure = Picture(5.5, 4)
    panel = figure.subplots()
    if paper:
        variance_curves(panel, paper["variances"], published=True)
    variance_curves(panel, ours)
    return _finish(figure, paper)


def _finish(figure: Picture, paper: Published) -> Picture:
    (panel,) = figure.axes
    if paper:
        panel.plot([], ":", color="gray", label="paper")
    panel.legend(fontsize="small")
    panel.grid(alpha=0.3)
    return figure
