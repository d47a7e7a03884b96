"""Bind a user's function to its arguments, by the names of its parameters."""

import difflib
import inspect
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor, nn

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.model.calling import call, lock_of

COEFFICIENTS = "coefficients of the control"
"""What a parameter `coefficients` gets. No random input can have this name, so one may have that."""

TIME = "time of the state"
"""What a parameter `t` gets under a `time`, unless a random input has that name."""


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A loss, a constraint, a cost or a simulator, and what to call it with. Messages call it `name`."""

    name: str
    function: Callable[..., object]
    keywords: dict[str, str] = field(default_factory=dict)  # What each of its parameters gets.
    positional: tuple[str, ...] = ()  # What it gets before those.

    @classmethod
    def parse(
        cls,
        name: str,
        function: object,
        leading: tuple[str, ...],
        others: Collection[str],
        extras: Sequence[str] = (),
        has_coefficients: bool = False,
    ) -> "UserFunction":
        """The `leading` arguments may have other names, if they stand in their places.

        The `extras` go, in their order, to the parameters that are left.
        """
        if not callable(function):
            raise InputError(f"`{name}` must be a function of ({', '.join(leading)}), not {function!r:.60}.")
        if (signature := signature_of(function)) is None:
            raise InputError(f"`{name}` has no named parameters. Wrap it in a lambda {', '.join(leading)}.")
        known, keywords, left = [key for key in dict.fromkeys([*leading, *others]) if key != TIME], {}, list(extras)
        for position, (key, parameter) in enumerate(signature.parameters.items()):
            is_needed = parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD
            is_placed = position < len(leading) and leading[position] not in signature.parameters
            names_coefficients = has_coefficients and key == "coefficients"
            if key in known:
                keywords[key] = key
            elif key == "t" and TIME in others:
                keywords[key] = TIME
            elif is_needed and is_placed and not names_coefficients:
                keywords[key] = leading[position]
                _warn_if_misspelt(
                    name, key, leading[position], [own for own in known if own not in signature.parameters]
                )
            elif left and parameter.kind != parameter.VAR_KEYWORD:
                keywords[key] = left.pop(0)
            elif is_needed and names_coefficients:
                keywords[key] = COEFFICIENTS
            elif is_needed:
                raise unknown_parameter(
                    name, key, known + ["coefficients"] * has_coefficients + ["t"] * (TIME in others)
                )
        if left:
            raise InputError(f"`{name}` has no parameter for {len(left)} of the {len(extras)} further arguments.")
        return cls(name, function, keywords)

    @property
    def depends(self) -> frozenset[str]:
        return frozenset([*self.positional, *self.keywords.values()])

    @property
    def tensors(self) -> dict[str, Tensor]:
        return module_tensors(self.function)

    def call(self, given: Mapping[str, object], tensors: dict[str, Tensor]) -> object:
        """With `tensors` in place of its own."""
        positional = {name: given[name] for name in self.positional}
        keywords = {parameter: given[name] for parameter, name in self.keywords.items()}
        return call(self.name, self.function, positional, keywords, tensors)

    def __call__(self, given: Mapping[str, object], tensors: dict[str, Tensor]) -> Tensor:
        """The same, if that gives a real tensor."""
        result = self.call(given, tensors)
        if not isinstance(result, Tensor) or result.is_complex():
            raise InputError(f"`{self.name}` must return a real tensor, not {result!r:.60}.")
        return result


def unknown_parameter(name: str, parameter: str, known: Collection[str]) -> InputError:
    of_time = " For the time, give the problem a `time`." if parameter == "t" and name != "initial_state" else ""
    return InputError(f"`{name}` takes {parameter!r}, which is not known. It may take: {', '.join(known)}.{of_time}")


def _warn_if_misspelt(name: str, parameter: str, gets: str, unused: list[str]) -> None:
    if (close := difflib.get_close_matches(parameter, unused, 1, 0.8)) and close[0] != gets:
        message = f"The parameter {parameter!r} of `{name}` gets {gets}, by its place. Did you mean {close[0]!r}?"
        warnings.warn(message, InputWarning, stacklevel=2)


def signature_of(function: Callable[..., object]) -> inspect.Signature | None:
    """None if it has none, as built-in functions may not."""
    try:
        return inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except (TypeError, ValueError):
        return None


def module_tensors(function: object) -> dict[str, Tensor]:
    """The parameters and buffers of a function that is a module."""
    if not isinstance(function, nn.Module):
        return {}
    with lock_of(function):
        return dict([*function.named_parameters(), *function.named_buffers()])


def captures_gradient(name: str, remedy: str = "Make it an nn.Module that owns the tensor.") -> InputError:
    """Batches are differentiated by their listed tensors alone."""
    return InputError(f"`{name}` captures a tensor that requires a gradient, and would lose it. {remedy}")
