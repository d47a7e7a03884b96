"""A user's function of the whole state or of the whole control, with the arguments that its parameters name."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError


@dataclass(frozen=True, eq=False)
class Functional:
    """Messages call it `name`."""

    name: str
    function: Callable[..., object]
    arguments: dict[str, str]  # What each of its parameters gets.

    @classmethod
    def parse(cls, name: str, function: object, leading: tuple[str, ...], others: Collection[str]) -> "Functional":
        """The `leading` arguments may have other names, if they stand in their places."""
        if not callable(function):
            raise InputError(f"`{name}` must be a function of ({', '.join(leading)}), not {function!r:.60}.")
        try:
            parameters = inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
        except (TypeError, ValueError):
            raise InputError(f"`{name}` has no named parameters. Wrap it in a lambda {', '.join(leading)}.") from None
        known, arguments = [*leading, *others], {}
        for position, (key, parameter) in enumerate(parameters.items()):
            if key in known:
                arguments[key] = key
            elif parameter.default is not parameter.empty or parameter.kind == parameter.VAR_KEYWORD:
                continue
            elif position < len(leading) and leading[position] not in parameters:
                arguments[key] = leading[position]
            else:
                raise InputError(f"`{name}` takes {key!r}, which is not known. It may take: {', '.join(known)}.")
        return cls(name, function, arguments)

    @property
    def depends(self) -> frozenset[str]:
        return frozenset(self.arguments.values())

    @property
    def tensors(self) -> dict[str, Tensor]:
        """Its parameters and buffers, if it is a module."""
        if not isinstance(self.function, nn.Module):
            return {}
        return dict([*self.function.named_parameters(), *self.function.named_buffers()])

    def __call__(self, given: Mapping[str, object], tensors: dict[str, Tensor]) -> Tensor:
        """With `tensors` in place of its own."""
        keywords = {parameter: given[name] for parameter, name in self.arguments.items()}
        if isinstance(self.function, nn.Module):
            result = torch.func.functional_call(self.function, tensors, (), keywords)
        else:
            result = self.function(**keywords)
        if not isinstance(result, Tensor) or result.is_complex():
            raise InputError(f"`{self.name}` must return a real tensor, not {result!r:.60}.")
        return result
