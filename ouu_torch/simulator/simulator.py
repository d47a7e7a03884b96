"""A simulator as users write it."""

from collections.abc import Callable

from torch import Tensor, nn

from ouu_torch.errors import InputError, check_integer, check_number, check_type
from ouu_torch.memory import check_memory
from ouu_torch.statement.domain import Domain

_MAX_LEVELS = 64


class Simulator(nn.Module):
    """Your own solver, in place of a problem's domain and equation. All norms are then Euclidean.

    Args:
        function: any differentiable torch code that maps a batch of samples to their states (samples, ...), with the
            same shape on every level. It must treat each sample alone. Its parameter names say what it gets:
            `control` (samples, control_size); `level`, which is 0 for the coarsest; and any random input or given
            data, as (samples,) for a number and (samples, components) for a vector. If it is a module, layers give
            its parameters gradients.
        control_size: how many numbers a control has.
        levels: how many levels `function` has. The finest defines the problem, and the others only save time.
        work: maps a level to the relative cost of one sample. By default 2 ** level.
        domain: if given, the levels are its meshes. The function may then name `mesh`, and gets a random field as
            (samples, nodes).

    Raises:
        InputError: on first use, if the function mixes samples, draws random numbers or has no gradient.

    Example:
        >>> def throw(control, wind):
        ...     return control[:, 0] + wind
        >>> problem = ouu.Problem(ouu.Simulator(throw, 1), random={"wind": ouu.Uniform(0, 2)}, target=5.0)
        >>> round(float(ouu.minimize(problem).control), 1)
        4.0
    """

    def __init__(
        self,
        function: Callable[..., Tensor],
        control_size: int,
        levels: int = 1,
        *,
        work: Callable[[int], float] | None = None,
        domain: Domain | None = None,
    ) -> None:
        super().__init__()
        if not callable(function):
            raise InputError(f"A simulator's `function` must be one of (control, level, ...), not {function!r:.60}.")
        if work is not None and not callable(work):
            raise InputError(
                f"`work` must be a function of the level, such as lambda level: 4**level, not {work!r:.60}."
            )
        check_type("domain", domain, Domain | None, "unit_box()")
        if check_integer("levels", levels, 1) > _MAX_LEVELS:
            raise InputError(
                f"`levels` counts resolutions, not steps, and must be at most {_MAX_LEVELS}, not {levels}."
            )
        if domain is not None and levels not in (1, domain.levels):
            raise InputError(f"`levels` is {levels}, but the `domain` has {domain.levels}. Leave `levels` out.")
        self.control_size = check_integer("control_size", control_size, 1)
        check_memory(2000 * self.control_size, f"A control of {control_size} numbers", "Lower `control_size`.")
        self.function, self.work, self.domain = function, work, domain
        self.levels = int(levels) if domain is None else domain.levels
        for level in range(self.levels):
            work_of(self, level)

    def __setattr__(self, name: str, value: object) -> None:
        if name in ("function", "control_size", "levels", "work", "domain") and hasattr(self, name):
            raise InputError(f"`{name}` is fixed when a Simulator is made. Make a new one.")
        super().__setattr__(name, value)  # type: ignore[arg-type]


def work_of(simulator: Simulator, level: int) -> float:
    return 2.0**level if simulator.work is None else check_number("work", simulator.work(level), 0)
