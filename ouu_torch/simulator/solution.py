"""One call of a simulator on a batch of samples, checked, and its derivative with respect to the control."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import Error, InputError
from ouu_torch.model.binding import COEFFICIENTS
from ouu_torch.model.solution import Arguments, Partials, SampleFailure, Samples, Solution

Inputs = Callable[[Collection[str]], dict[str, Any]]
"""Takes a function's argument names, and gives the inputs among them, each (C·B, ...), and the `mesh`."""

BROADCASTING = "A random number is (samples,), so write k[:, None] beside a tensor (samples, ...)."
_OWN_ADJOINT = "Keep to torch operations, or give the other code its adjoint in a torch.autograd.Function."


class SimulatorSolution(Solution):
    """Calls `simulate` with the control (C·B, m). Autograd gives the adjoint.

    Args:
        shape: that one state must have, or None for any.
    """

    def __init__(
        self, simulate: Callable[[Tensor], object], samples: Samples, inputs: Inputs, shape: torch.Size | None
    ) -> None:
        self._samples, self._inputs, self.controls = samples, inputs, samples.forcing
        has_graph, count = torch.is_grad_enabled(), samples.draw.size
        with torch.set_grad_enabled(has_graph or samples.needs_adjoint):
            self._control = self.controls.repeat_interleave(count, dim=0)
            if samples.needs_adjoint and not (has_graph and self._control.requires_grad):
                self._control = self._control.detach().requires_grad_()
            self.output = self._checked(self._called(simulate), shape)
            self._state = self.output.reshape(len(self.controls), count, -1).mT.to(self.controls.dtype)
        self.state = self._state if has_graph else self._state.detach()

    def check_finite(self) -> None:
        if not (is_finite := self.state.detach().isfinite()).all():
            what = f"The simulator returned {float(self.state.detach()[~is_finite][0])}"
            remedy = "Narrow the inputs, give `bounds`, or if only coarse levels fail, let level 0 take smaller steps."
            raise self.failure(what, int((~is_finite).nonzero()[0, -1]), remedy)

    def check_graph(self) -> None:
        """For a simulator that takes the control, whose result must then have a gradient if the control has one."""
        if self._control.requires_grad and not self.output.requires_grad:
            raise self._no_gradient("Its result has lost the graph, as under .detach(), .item() or torch.no_grad().")

    def gradient(self, partials: Partials) -> Tensor:
        gradients = torch.cat([self._pulled_back(own) for own in partials["state"].split(len(self.controls))])
        if not (is_finite := gradients.detach().isfinite()).all():
            what = f"The simulator's gradient is {float(gradients.detach()[~is_finite][0])}"
            remedy = "Look for a root, a power or a logarithm at 0, also in the unused branch of a torch.where."
            raise self.failure(what, int((~is_finite).nonzero()[0, -1]), remedy)
        return gradients + partials["control"] if "control" in partials else gradients

    def arguments(self, wants_derivatives: bool) -> Arguments:
        return _Arguments(self, self._inputs, wants_derivatives)

    def failure(self, what: str, sample: int, remedy: str) -> SampleFailure:
        draw, level = self._samples.draw, self._samples.level
        return SampleFailure(
            f"{what} on level {level}, in sample {draw.first + sample}.{draw.describe(sample, level)} {remedy}"
        )

    @property
    def _where(self) -> str:
        draw = self._samples.draw
        samples = f"sample {draw.first}" if draw.size == 1 else f"samples {draw.first} to {draw.first + draw.size - 1}"
        return f"on level {self._samples.level}, in {samples}"

    def _called(self, simulate: Callable[[Tensor], object]) -> object:
        try:
            return simulate(self._control.clone())  # It may change its arguments in place.
        except torch.linalg.LinAlgError as error:
            raise SampleFailure(f"The simulator failed {self._where}: {error}") from error
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            cause = error.__cause__ if isinstance(error, Error) else error
            if isinstance(cause, RuntimeError) and "requires grad" in str(cause):
                raise self._no_gradient(
                    "It hands a tensor to code that autograd cannot follow, such as NumPy."
                ) from cause
            if isinstance(error, Error):
                raise
            advice = BROADCASTING if "must match the size" in str(error) else ""
            error.add_note(f"The simulator raised this {self._where}. {advice}".strip())
            raise

    def _checked(self, output: object, shape: torch.Size | None) -> Tensor:
        count = len(self._control)
        if not isinstance(output, Tensor) or not output.is_floating_point():
            kind = output.dtype if isinstance(output, Tensor) else type(output).__name__
            remedy = _OWN_ADJOINT if kind == "ndarray" else "Join several results with torch.stack(..., dim=-1)."
            raise InputError(
                f"The simulator must return one tensor of real numbers, and returned {kind} {self._where}. {remedy}"
            )
        if output.shape[:1] != (count,) or not output.numel():
            raise InputError(
                f"The simulator returned the shape {tuple(output.shape)} {self._where}. It got {count} samples, "
                f"so it must return ({count}, ...). Keep the samples along the first axis, and never sum over them."
            )
        if shape is not None and output.shape[1:] != shape:
            raise InputError(
                f"The simulator returned the shape {tuple(output.shape)} {self._where}, but on level 0 it returns "
                f"{(count, *shape)}. Return the same quantities on every level, such as values at fixed times."
            )
        return output

    def _pulled_back(self, by_state: Tensor) -> Tensor:
        """(C, n, B) ↦ (C, m, B)."""
        if not self._state.requires_grad:  # It does not take the control.
            return self.controls.new_zeros(*self.controls.shape, by_state.shape[-1])
        try:
            (gradient,) = torch.autograd.grad(
                self._state, self._control, by_state, True, create_graph=torch.is_grad_enabled(), allow_unused=True
            )
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, NotImplementedError) as error:
            raise self._no_gradient(f"Its backward pass failed: {str(error).splitlines()[0]}") from error
        if gradient is None:
            raise self._no_gradient("Autograd finds no way from the control to its result.")
        return gradient.unflatten(0, (len(self.controls), -1)).mT

    def _no_gradient(self, cause: str) -> InputError:
        return InputError(f"The simulator has no gradient in the control {self._where}. {cause} {_OWN_ADJOINT}")


class _Arguments(Arguments):
    """Beside the state, it tracks the `control` if a functional takes that."""

    def __init__(self, solution: SimulatorSolution, inputs: Inputs, wants_derivatives: bool) -> None:
        super().__init__(solution.state, wants_derivatives)
        self._controls, self._shape, self._inputs = solution.controls, solution.output.shape[1:], inputs

    def named(self, names: Collection[str], leading: torch.Size) -> dict[str, Any]:
        given = {
            name: x.reshape((*leading, *x.shape[1:])) if isinstance(x, Tensor) else x
            for name, x in self._inputs(names).items()
        }
        given["u"] = self.by_sample(self.state, leading).reshape((*leading, *self._shape))
        for name in set(names) & {"control", COEFFICIENTS}:
            controls = self._controls[..., None].expand(-1, -1, self.state.shape[-1])
            given[name] = self.by_sample(self.track("control", controls), leading).clone()
        return given
