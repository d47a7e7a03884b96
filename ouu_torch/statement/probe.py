"""Made-up arguments at a few points, on which the terms are tried before any run."""

import contextlib
import copy
import warnings
from collections.abc import Collection, Mapping

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import HOST, placed
from ouu_torch.errors import InputError, InputWarning
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.model.base import TRIAL_SAMPLES, trial_pattern, trial_variables
from ouu_torch.model.binding import captures_gradient, module_tensors
from ouu_torch.model.checks import depends_on_batch, not_pointwise, wide_range
from ouu_torch.model.inputs import Variables
from ouu_torch.statement.distributions import RandomInput
from ouu_torch.statement.given import Given
from ouu_torch.statement.residual import Terms
from ouu_torch.statement.terms import GRADIENT, OUTFLOW, Pointwise, Term, TermTensors

_PARTS = (([5, 4, 2, 1], [4, 3, 2, 1]), ([6, 3, 0, 0], [0, 0, 0, 0]))
"""Of a probe's points and samples. They have none in common."""


class Probe:
    """`Arguments` at `points` (m, d). They are the same in every call, and positive."""

    def __init__(self, points: np.ndarray, inputs: dict[str, RandomInput]) -> None:
        self.shape = (len(points), TRIAL_SAMPLES)
        self._variables = {name for name, source in inputs.items() if isinstance(source, Variables)}
        self.arguments = {"x": torch.tensor(points[:, None], device="cpu")}
        for phase, name in enumerate(["u", "control", *inputs, OUTFLOW]):
            source = inputs.get(name)
            if isinstance(source, Variables):
                self.arguments[name] = trial_variables(source, phase)
            elif isinstance(source, Given):
                self.arguments[name] = source.made_up(phase, *self.shape)
            else:
                self.arguments[name] = trial_pattern(phase, *self.shape, *getattr(source, "components", ()))
        self.arguments[GRADIENT] = trial_pattern(-1, *self.shape, points.shape[1])

    def __getitem__(self, name: str) -> Tensor:
        return self.arguments[name]

    def replaced(self, arguments: Mapping[str, Tensor]) -> "Probe":
        probe = copy.copy(self)
        probe.arguments = self.arguments | dict(arguments)
        return probe

    def part(self, points: list[int], samples: list[int]) -> "Probe":
        """At some of its points and samples."""
        chosen = {name: x[samples] for name, x in self.arguments.items() if name in self._variables}
        chosen["x"] = self["x"][points]
        probe = self.replaced(
            chosen | {name: x[points][:, samples] for name, x in self.arguments.items() if name not in chosen}
        )
        probe.shape = (len(points), len(samples))
        return probe

    def exponential(self, name: str) -> Tensor:
        return self[name].exp()

    def tensors(self, term: Term) -> TermTensors:
        return {name: placed(x.detach(), HOST, torch.float64) for name, x in term_tensors(term).items()}


def wide_probes(names: Collection[str], points: np.ndarray, inputs: dict[str, RandomInput]) -> dict[str, Probe]:
    """For each of the `names`, a probe near the `points` along whose first axis that argument takes all sizes.

    Random numbers vary only from sample to sample, and have none.
    """
    sizes = wide_range()[:, None]
    wide, probes = Probe(points[np.linspace(0, len(points) - 1, len(sizes)).astype(int)], inputs), {}
    for name in sorted(names):
        if not isinstance(inputs.get(name), Variables):
            components = [1] * (wide[name].ndim - 2)
            values = wide[name] * sizes.where(sizes != 0, 1.0).reshape(-1, 1, *components) if components else sizes
            probes[name] = wide.replaced({name: values.expand_as(wide[name])})
    return probes


def total_of(term: Pointwise, probe: Probe) -> Tensor:
    """A weighted sum of its components, in the probe's shape."""
    weighted = (value.cpu().double() / count for count, value in enumerate(term.values(probe), 1))
    return sum(weighted, torch.zeros(probe.shape, dtype=torch.float64, device="cpu"))


@torch.no_grad()
def check_pointwise(term: Pointwise, values: list[Tensor], probe: Probe) -> None:
    """Given its `values` under the `probe`, which has at least 7 points."""
    for value in values:
        if value.ndim > 2 or any(a not in (1, b) for a, b in zip(value.shape[::-1], probe.shape[::-1], strict=False)):
            raise InputError(
                f"`{term.name}` must be pointwise, but made the shape {tuple(value.shape)} of arguments that broadcast "
                f"to {probe.shape}. Take components as x[..., 0], and return axes as a tuple."
            )

    if not _differs(term, probe, *_PARTS[0]):
        _warn_unless_pointwise_at_extremes(term, probe)
        return
    if _differs(term, probe, *(list(range(count)) for count in probe.shape)):
        message = (
            f"`{term.name}` gives two values for the same arguments, so its gradient and error bar may be wrong. "
            "Take random numbers as inputs, from `random`. If it is a network, call .eval() on it."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return
    raise InputError(not_pointwise(term.name))


def _warn_unless_pointwise_at_extremes(term: Pointwise, probe: Probe) -> None:
    """A maximum over all points may lie in the part that was tried, or count only beyond a threshold.

    Real states may never pass that, so this is no error.
    """
    for size in (1.0, 1e3, 1e6) if term.depends & {"u", "control", GRADIENT} else (1.0,):
        scaled = probe.replaced({name: size * probe[name] for name in ("u", "control", GRADIENT)})
        is_mixing = False
        with contextlib.suppress(Exception):  # The made-up arguments may not suit it.
            is_mixing = any(_differs(term, scaled, *part) for part in _PARTS)
        if is_mixing:
            warnings.warn(not_pointwise(term.name), InputWarning, stacklevel=2)
            return


def _differs(term: Pointwise, probe: Probe, points: list[int], samples: list[int]) -> bool:
    """Whether it has other values at some `points` and `samples` without the rest."""
    part = probe.part(points, samples)
    within = torch.stack([x.double().cpu().expand(probe.shape)[points][:, samples] for x in term.values(probe)], -1)
    apart = torch.stack([x.double().cpu().expand(part.shape) for x in term.values(part)], -1)
    return depends_on_batch(within, apart, share=0.0)


def check_no_captured_gradients(terms: Terms, named: NamedMesh, inputs: dict[str, RandomInput]) -> None:
    """Batches are differentiated by their listed inputs alone, and a probe's have no graph."""
    functions = [member for _, term in terms.placed() for member in term.members() if isinstance(member, Pointwise)]
    probe = Probe(named.mesh.centroids[:2], inputs) if functions else None
    for function in functions:
        if probe and any(x.requires_grad for x in function.values(probe)):
            raise captures_gradient(function.name, "Make the term an nn.Module that owns the tensor.")


def term_tensors(term: Term) -> TermTensors:
    """The parameters and buffers of a term that is a module."""
    return module_tensors(term.function) if isinstance(term, Pointwise) else {}
