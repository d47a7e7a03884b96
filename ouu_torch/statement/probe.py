"""Made-up arguments at a few points, on which the terms are tried before any run."""

import copy
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.devices import HOST, upload
from ouu_torch.errors import InputError
from ouu_torch.statement.distributions import RandomInput, Variables
from ouu_torch.statement.residual import Terms
from ouu_torch.statement.terms import Pointwise, Term, TermTensors

SAMPLES = 5  # No mesh has as many axes, so an argument's components are not taken for samples.


class Probe:
    """`Arguments` at `points` (m, d). They are the same in every call, and positive."""

    def __init__(self, points: np.ndarray, inputs: dict[str, RandomInput]) -> None:
        self.shape = (len(points), SAMPLES)
        self._arguments = {"x": torch.tensor(points[:, None], device="cpu")}
        for count, name in enumerate(["u", "control", *inputs]):
            source = inputs.get(name)
            if isinstance(source, Variables):
                values = source.affine.offset + source.affine.scale * _pattern(count, SAMPLES, len(source))
                self._arguments[name] = values.detach() if source.is_vector else values.detach()[:, 0]
            else:
                self._arguments[name] = _pattern(count, *self.shape)

    def __getitem__(self, name: str) -> Tensor:
        return self._arguments[name]

    def replaced(self, arguments: Mapping[str, Tensor]) -> "Probe":
        probe = copy.copy(self)
        probe._arguments = self._arguments | dict(arguments)  # noqa: SLF001
        return probe

    def exponential(self, name: str) -> Tensor:
        return self[name].exp()

    def tensors(self, term: Term) -> TermTensors:
        return {name: placed(x.detach(), HOST, torch.float64) for name, x in module_tensors(term).items()}


def check_no_captured_gradients(terms: Terms, probe: Probe) -> None:
    """Batches are differentiated by their listed inputs alone, and the probe's have no graph."""
    for _, term in terms.placed():
        for member in term.members():
            if isinstance(member, Pointwise) and any(x.requires_grad for x in member.values(probe)):
                raise InputError(
                    f"`{term.name}` captures a tensor that requires a gradient, and would lose it. Make the term an "
                    "nn.Module that owns the tensor."
                )


def module_tensors(term: Term) -> TermTensors:
    """The parameters and buffers of a term that is a module."""
    if not isinstance(term, Pointwise) or not isinstance(term.function, nn.Module):
        return {}
    return dict([*term.function.named_parameters(), *term.function.named_buffers()])


def placed(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Integers stay integers."""
    return upload(tensor, device, dtype if tensor.is_floating_point() else tensor.dtype)


def _pattern(phase: int, *shape: int) -> Tensor:
    steps = torch.arange(int(np.prod(shape)), dtype=torch.float64, device="cpu")
    return (0.6 + 0.3 * torch.sin(steps + phase)).reshape(shape)
