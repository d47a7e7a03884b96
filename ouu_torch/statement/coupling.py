"""How the terms of a system take its other states and its actuators, and in which order its equations are solved."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
import scipy.sparse.csgraph

_PREFIX = "coupled "


@dataclass(frozen=True)
class Coupled:
    """A field that terms get as they get a random one: a state, a state's gradient, or an actuator's field.

    Attributes:
        source: the name of that state or actuator.
        components: the axes that follow the samples'.
    """

    source: str
    components: tuple[int, ...] = ()
    is_gradient: bool = False


def coupled(parameter: str) -> str:
    """What a term's `parameter` gets. No random input can have this name, so one may have that."""
    return _PREFIX + parameter


def parameter_of(name: str) -> str:
    return name.removeprefix(_PREFIX)


def coupled_inputs(states: Mapping[str, tuple[int, ...]], actuators: Collection[str], dim: int) -> dict[str, Coupled]:
    """For `states` with these components."""
    inputs = {coupled(name): Coupled(name) for name in actuators}
    for name, components in states.items():
        inputs[coupled(name)] = Coupled(name, components)
        inputs[coupled(f"grad_{name}")] = Coupled(name, (*components, dim), is_gradient=True)
    return inputs


def solving_order(takes: Mapping[str, Collection[str]]) -> list[tuple[str, ...]]:
    """The states in groups, each of which `takes` only itself and earlier ones. A group of several is a cycle."""
    names = list(takes)
    links = np.array([[other in takes[name] for other in names] for name in names])
    _, labels = scipy.sparse.csgraph.connected_components(links, connection="strong")
    needs = {own: set(labels[links[labels == own].any(axis=0)]) - {own} for own in dict.fromkeys(labels)}
    order = TopologicalSorter(needs).static_order()
    return [tuple(name for name, label in zip(names, labels, strict=True) if label == own) for own in order]
