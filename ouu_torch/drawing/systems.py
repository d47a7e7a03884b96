"""The picture of a result with several states or actuators, or with an elastic body."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ouu_torch.drawing import figures, timelines
from ouu_torch.estimator.constraints import ConstraintValue
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.geometry.named import NamedMesh

Arrays = Mapping[str, np.ndarray]
_SHOWN_DISPLACEMENT = 0.08  # The largest, as a share of the body's size.


def figure(
    named: NamedMesh,
    actuators: Mapping[str, tuple[str, Arrays]],
    states: Mapping[str, Arrays],
    times: np.ndarray,
    constraints: Sequence[ConstraintValue],
    probes: Any,
) -> figures.Picture:
    """Of `actuators` with their kinds and arrays, and of the `states` in each of a result's attributes, all by name."""
    groups: list[list[figures.Panel]] = []
    density = None
    for name, (kind, arrays) in actuators.items():
        if kind == "density":
            density = arrays["control_field"]
            groups.append([partial(_density, named, "density" if name == "control" else name, density)])
            continue
        groups.append(timelines.control_panels(named, kind, "control", arrays, name))
        if not states["mean_state"]:
            groups.append(timelines.control_panels(named, kind, "gradient", arrays, f"gradient by {name}"))
    groups += timelines.constraint_panels(constraints)
    for name, mean in states["mean_state"].items():
        std, course = (
            states["std_state"][name],
            {key: states[key].get(name) for key in ("mean_trajectory", "std_trajectory")},
        )
        if mean.ndim == 2:
            groups.append([partial(_deformed, named, name, mean, density)])
            groups.append(
                _field(
                    named, "deviation of the displacement", _on_material(named, np.linalg.norm(std, axis=0), density)
                )
            )
        elif len(times) and np.ptp(states["mean_trajectory"][name], axis=0).max() > 1e-9 * np.abs(mean).max():
            points = timelines.default_probes(named, "", course) if probes is None else probes  # type: ignore[arg-type]
            groups += timelines.state_panels(named, name, times, *course.values(), points)  # type: ignore[arg-type, call-arg]
        else:
            groups += [_field(named, f"mean {name}", mean), _field(named, f"deviation of {name}", std)]
    return timelines.arranged(groups)


def _field(named: NamedMesh, title: str, values: np.ndarray) -> list[figures.Panel]:
    return timelines.snapshots(named, title, [""], values[None])


def _on_material(named: NamedMesh, nodal: np.ndarray, density: np.ndarray | None) -> np.ndarray:
    """A displacement means nothing in a void."""
    return nodal if density is None else np.where(_is_solid(density), nodal[named.mesh.cells].mean(axis=1), np.nan)


def _is_solid(density: np.ndarray) -> np.ndarray:
    return density >= min(0.5, density.max() / 2)


def _density(named: NamedMesh, title: str, density: np.ndarray, figure: Figure, place: Any) -> None:
    _draw_body(named, title, named.mesh.points, density, figure, place)


def _deformed(
    named: NamedMesh, name: str, displacement: np.ndarray, density: np.ndarray | None, figure: Figure, place: Any
) -> None:
    """Under the mean displacement, which is scaled so that it can be seen."""
    mesh = named.mesh
    cells = mesh.cells if density is None else mesh.cells[_is_solid(density)]
    largest = np.linalg.norm(displacement, axis=0)[cells].max()
    factor = float(f"{_SHOWN_DISPLACEMENT * np.ptp(mesh.points, axis=0).max() / largest:.1g}") if largest else 1.0
    title = f"shape under {factor:g} \N{MULTIPLICATION SIGN} mean {'displacement' if name == 'state' else name}"
    shades = np.full(len(mesh.cells), 0.4) if density is None else density
    _draw_body(named, title, mesh.points + factor * displacement.T, shades, figure, place)


def _draw_body(
    named: NamedMesh, title: str, points: np.ndarray, density: np.ndarray, figure: Figure, place: Any
) -> None:
    """With its nodes at these `points`. In 3-D it shows the surface of the solid cells."""
    mesh = named.mesh
    panel: Any = figure.add_subplot(place, title=title, projection="3d" if mesh.dim == 3 else None)
    if mesh.dim == 1:
        panel.plot(mesh.centroids[:, 0], density, ".")
        return
    if mesh.dim == 2:
        panel.tripcolor(*points.T, triangles=mesh.cells, facecolors=density, cmap="Greys", vmin=0, vmax=1)
        panel.add_collection(LineCollection(list(mesh.points[mesh.facets]), colors="C0", linewidths=0.7))
    else:
        surface = Mesh.from_cells(mesh.points, mesh.cells[_is_solid(density)]).facets
        panel.add_collection(Poly3DCollection(points[surface], facecolors="0.8", edgecolors="0.5", linewidths=0.1))
    figures.label_axes(panel, figures.axis_letters(named), np.concatenate([points, mesh.points]))
    panel.set_aspect("equal")
