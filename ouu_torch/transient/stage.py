"""Solve one stage of a nonlinear equation: F(u) + S (u − known) / γΔt = 0."""

import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.model.solution import SampleFailure
from ouu_torch.solvers.base import Solver, Unsolvable
from ouu_torch.steady.continuation import is_stable
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.factored import Factored
from ouu_torch.steady.jacobian import reaction_slopes
from ouu_torch.steady.newton import length_of, newton
from ouu_torch.steady.residual import Residual, Root
from ouu_torch.transient.equation import lumped_storage, storage_density

_CHORD_STEPS = 8
_SLOWEST_CONTRACTION = 0.3  # Beyond it, a new Jacobian is quicker.
_MAX_ATTEMPTS = 40
_LARGEST_GROWTH = 4.0  # Of u in one stage. The scheme has a pole not far beyond.
MORE_STEPS = "Raise `steps`. If that does not help, u may grow without bound in a finite time."


class StageResidual(Residual):
    """With the `shift` 1 / γΔt. The `transport` and the `storage` S may be given, if they do not depend on u."""

    def __init__(
        self,
        equation: BatchEquation,
        known: Tensor,
        shift: float,
        transport: Matrices | None = None,
        storage: Tensor | None = None,
    ) -> None:
        super().__init__(equation, transport)
        self.known, self.shift = known, shift
        self._takes_state = storage_density(equation.terms).term.takes_state
        if storage is None and not self._takes_state:
            storage = lumped_storage(equation, None)
        self._inertia = None if storage is None else shift * storage

    def inertia(self, u: Tensor, checked: bool = True) -> Tensor:
        """D = S / γΔt."""
        return self.shift * lumped_storage(self.equation, u, checked) if self._inertia is None else self._inertia

    def under(self, transport: Matrices, u: Tensor, checked: bool = True) -> Tensor:
        return torch.addcmul(super().under(transport, u, checked), self.inertia(u, checked), u - self.known)

    def slopes(self, u: Tensor) -> Tensor:
        slopes = super().slopes(u) + self.inertia(u, checked=False)
        if not self._takes_state:
            return slopes
        of_storage = reaction_slopes(self.equation, u, [storage_density(self.equation.terms)])
        assert of_storage is not None
        return slopes + self.shift * of_storage * (u - self.known)

    def conductances(self, coupling: Matrices, u: Tensor) -> Tensor:
        return super().conductances(coupling, u) + self.inertia(u, checked=False)


def solve_stage(
    function: StageResidual, solver: Solver, guess: Tensor, last: Tensor, jacobian: Factored | None
) -> Root:
    """The root that continues from the `last` instant's state. A `guess` and that one's `jacobian` only save time.

    Both states must have this stage's Dirichlet values.
    """
    root = newton(function, solver, guess if jacobian is None else _after_chord_steps(function, jacobian, guess)).root
    if root is None or _is_too_fast(function, root).any():
        root = _by_longer_steps(function, solver, last)
    return root


def too_fast(factored: Factored, inertia: Tensor, slopes: Tensor | None) -> Tensor:
    """Whether reactions with these `slopes` make u grow faster than a stage can follow, (C or 1, 1, B) or ()."""
    if slopes is None or not (is_growing := slopes.detach().min() < 0):
        return inertia.new_zeros((), dtype=torch.bool) if slopes is None else is_growing
    with torch.no_grad():
        gains, growth = (factored.solve(x[None] if x.ndim == 2 else x) for x in ((-slopes).relu(), inertia))
    return ~is_stable(gains) | (growth.amax(-2, keepdim=True) > _LARGEST_GROWTH)


def _is_too_fast(function: StageResidual, root: Root) -> Tensor:
    if not any(density.term.takes_state for density in function.equation.terms.densities):
        return torch.zeros((), dtype=torch.bool, device="cpu")
    inertia = function.inertia(root.state, checked=False)
    return too_fast(root.jacobian, inertia, root.slopes - inertia)


def _after_chord_steps(function: Residual, jacobian: Factored, u: Tensor) -> Tensor:
    """Newton's steps under an earlier Jacobian, for as long as they shrink fast."""
    before, last_length = u, None
    for _ in range(_CHORD_STEPS):
        try:
            step = jacobian.solve(function(u, checked=False))
        except Unsolvable:
            return before
        length = float((length_of(step) / length_of(u - step).clamp(min=torch.finfo(u.dtype).tiny)).max())
        contraction = 1.0 if last_length is None else length / last_length
        if not (contraction <= 1 and length < 10):
            return before
        before, u = u, u - step
        if contraction * length <= function.tolerance / 4 or (last_length and contraction > _SLOWEST_CONTRACTION):
            break
        last_length = length
    return u


def _by_longer_steps(function: StageResidual, solver: Solver, last: Tensor) -> Root:
    """From the `last` state, through the roots of ever longer stages."""
    equation, u, reached, stride = function.equation, last, 0.0, 0.5
    failed = torch.ones_like(last[:, :1], dtype=torch.bool)
    function(last)
    for _ in range(_MAX_ATTEMPTS):
        share = min(1.0, reached + stride)
        shorter = StageResidual(equation, torch.lerp(last, function.known, share), function.shift / share)
        attempt = newton(shorter, solver, u)
        if attempt.root is None:
            failed, stride = ~attempt.converged, stride / 4
            continue
        if (is_too_fast := _is_too_fast(shorter, attempt.root)).any():
            raise growth_failure(equation, is_too_fast)
        if share == 1:
            return attempt.root
        u, reached, stride = attempt.state, share, 2 * stride
    remedy = f"{MORE_STEPS} A step can overshoot, so keep the terms valid a little beyond u's range, as with clamp."
    if storage_density(equation.terms).term.takes_state:
        remedy += " If `storage` vanishes at some u, give it a small positive floor."
    raise equation.failure("Newton's method could not finish a time step", _first(failed), remedy)


def growth_failure(equation: BatchEquation, failed: Tensor) -> SampleFailure:
    return equation.failure("u grows faster than the time steps can follow", _first(failed), MORE_STEPS)


def _first(flags: Tensor) -> int:
    return int(flags.nonzero()[0, -1]) if flags.any() else 0
