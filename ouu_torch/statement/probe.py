"""Made-up arguments at a few points, on which the terms are tried before any run."""

import copy
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import HOST, placed
from ouu_torch.model.base import TRIAL_SAMPLES, trial_pattern, trial_variables
from ouu_torch.model.binding import captures_gradient, module_tensors
from ouu_torch.model.inputs import Variables
from ouu_torch.statement.distributions import RandomInput
from ouu_torch.statement.residual import Terms
from ouu_torch.statement.terms import GRADIENT, OUTFLOW, Pointwise, Term, TermTensors


class Probe:
    """`Arguments` at `points` (m, d). They are the same in every call, and positive."""

    def __init__(self, points: np.ndarray, inputs: dict[str, RandomInput]) -> None:
        self.shape = (len(points), TRIAL_SAMPLES)
        self._arguments = {"x": torch.tensor(points[:, None], device="cpu")}
        for phase, name in enumerate(["u", "control", *inputs, OUTFLOW]):
            source = inputs.get(name)
            if isinstance(source, Variables):
                self._arguments[name] = trial_variables(source, phase)
            else:
                self._arguments[name] = trial_pattern(phase, *self.shape)
        self._arguments[GRADIENT] = trial_pattern(-1, *self.shape, points.shape[1])

    def __getitem__(self, name: str) -> Tensor:
        return self._arguments[name]

    def replaced(self, arguments: Mapping[str, Tensor]) -> "Probe":
        probe = copy.copy(self)
        probe._arguments = self._arguments | dict(arguments)  # noqa: SLF001
        return probe

    def exponential(self, name: str) -> Tensor:
        return self[name].exp()

    def tensors(self, term: Term) -> TermTensors:
        return {name: placed(x.detach(), HOST, torch.float64) for name, x in term_tensors(term).items()}


def check_no_captured_gradients(terms: Terms, probe: Probe) -> None:
    """Batches are differentiated by their listed inputs alone, and the probe's have no graph."""
    for _, term in terms.placed():
        for member in term.members():
            if isinstance(member, Pointwise) and any(x.requires_grad for x in member.values(probe)):
                raise captures_gradient(term.name, "Make the term an nn.Module that owns the tensor.")


def term_tensors(term: Term) -> TermTensors:
    """The parameters and buffers of a term that is a module."""
    return module_tensors(term.function) if isinstance(term, Pointwise) else {}
