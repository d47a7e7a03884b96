"""A user's function of the state, as a functional."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ouu_torch.devices import placed
from ouu_torch.errors import InputError
from ouu_torch.internals import version_of
from ouu_torch.model.base import TRIAL_SAMPLES, Model
from ouu_torch.model.binding import TIME, UserFunction
from ouu_torch.model.checks import depends_on_batch
from ouu_torch.model.functional import AutogradFunctional
from ouu_torch.model.inputs import Variables
from ouu_torch.model.solution import Arguments
from ouu_torch.nests import mapped


class Call(NamedTuple):
    """How a layer calls its function. The defaults are those of a loss or a constraint."""

    level: int = 0  # On which it is tried.
    batch: torch.Size | None = None  # The axes of the C controls, before that of the samples. By default there are C·B.
    extras: Mapping[str, object] = {}  # Further arguments.
    nodal: bool = False  # Whether the last axis of a value runs over the level's nodes.


class _Tensors(NamedTuple):
    own: dict[str, Tensor]  # If the function is a module.
    extras: dict[str, Tensor]


class UserFunctional(AutogradFunctional):
    """It is first tried on made-up samples, which tell its shape.

    A random number or the time may be meant to broadcast against u or against the result, so it is given as
    (samples, 1) if that works, and otherwise as (samples,).

    Attributes:
        depends: the names that it takes of the model.
        trial: its values for those samples. They have a graph if it uses a parameter that is not its own.
        trial_arguments: what it was given for them.
        depends_on_order: whether their values change with their order or their number.
    """

    def __init__(self, function: UserFunction, model: Model, call: Call = Call()) -> None:
        self.name, self._function, self._call = function.name, function, call
        device, dtype = model.workspace.device, model.workspace.dtype
        self._tensors = _Tensors(
            {name: placed(x, device, dtype) for name, x in function.tensors.items()},
            {name: placed(x, x.device, dtype) for name, x in call.extras.items() if isinstance(x, Tensor)},
        )
        self.depends, self.is_nodal = function.depends - call.extras.keys(), call.nodal
        self._changes_state = False
        inputs = model.description.inputs
        numbers = {name for name, source in inputs.items() if isinstance(source, Variables) and not source.is_vector}
        numbers |= {name for name, is_number in model.description.given.items() if is_number}
        self._columns = set(self.depends & {*numbers, TIME})
        try:
            self._try(model)
        except (InputError, RuntimeError):
            if not self._columns:
                raise
            self._columns = set()
            self._try(model)

    @property
    def shape(self) -> torch.Size:
        """If it is nodal, on the level of its trial."""
        return self.trial.shape[len(self._leading(1, 1)) :]

    @property
    def samples_axis(self) -> int:
        """Of its arguments."""
        return len(self._leading(1, 1)) - 1

    def tensors(self, level: int) -> _Tensors:
        return self._tensors

    def evaluate(self, arguments: Arguments, tensors: _Tensors) -> Tensor:
        controls, _, samples = arguments.state.shape
        leading = self._leading(controls, samples)
        given = arguments.named(self.depends, leading)
        values = self._values(given | {"u": given["u"].clone()} if self._changes_state else given, tensors)
        shape = (*self.shape[:-1], arguments.nodes) if self._call.nodal else self.shape
        if values.shape != (*leading, *shape):
            remedy = "Integrate or probe u." if self._call.batch is None else "For a field, pass `nodal`=True."
            raise InputError(f"`{self.name}` returns another shape on each level. {remedy}")
        return values.reshape(controls, samples, *shape).movedim(1, -1)

    def tried(self, model: Model, level: int, change: Callable[[dict[str, Any]], None]) -> Tensor:
        """Its values for made-up samples, which lie along the first axis, after a `change` of those in place."""
        leading = self._leading(1, TRIAL_SAMPLES)
        given = model.trial_arguments(self.depends | {"u"}, level, leading)
        change(given)
        return self._values(given, mapped(Tensor.detach, self._tensors)).movedim(self.samples_axis, 0)

    def _leading(self, controls: int, samples: int) -> torch.Size:
        return torch.Size([controls * samples] if self._call.batch is None else [*self._call.batch, samples])

    def _values(self, given: dict[str, Any], tensors: _Tensors) -> Tensor:
        columns = {name: given[name][..., None] for name in self._columns if isinstance(given[name], Tensor)}
        return self._function({**given, **columns, **self._call.extras, **tensors.extras}, tensors.own)

    def _try(self, model: Model) -> None:
        """Two numbers of samples tell their axis from any other."""
        tensors = mapped(Tensor.detach, self._tensors)
        shapes, trials = [], []
        for samples in (TRIAL_SAMPLES, TRIAL_SAMPLES - 1):
            leading = self._leading(1, samples)
            self.trial_arguments = model.trial_arguments(self.depends | {"u"}, self._call.level, leading)
            with torch.enable_grad():
                self.trial = self._values(self.trial_arguments, tensors)
            self._changes_state = version_of(self.trial_arguments["u"]) > 0
            shapes.append(self.trial.shape[len(leading) :])
            trials.append(self.trial.movedim(len(leading) - 1, 0) if self.trial.ndim >= len(leading) else self.trial)
            state = self.trial_arguments["u"].shape
            lacks_nodes = self._call.nodal and shapes[-1][-1:] != state[-1:]
            if self.trial.shape != (*leading, *shapes[0]) or not self.trial.numel() or lacks_nodes:
                wanted = ", ".join(map(str, [*leading, "...", state[-1]] if self._call.nodal else [*leading, "..."]))
                raise InputError(
                    f"`{self.name}` must treat each sample alone, and return a real value for each sample. Of states "
                    f"{tuple(state)}, it made the shape {tuple(self.trial.shape)} and not ({wanted}). "
                    "Reduce and index from the last axis, as in u.sum(-1) and u[..., 0]."
                )
        if self._call.batch is None and not self.trial.is_floating_point():
            raise InputError(f"`{self.name}` must return a quantity to keep low, not a condition or a count.")
        self.depends_on_order = depends_on_batch(trials[0].flip(0)[:-1], trials[1], share=0.05)
