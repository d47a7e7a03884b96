"""The multilevel sample objective and its gradient at given controls."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ouu_torch.fem.assembly import squared_norm
from ouu_torch.model.average import Average
from ouu_torch.model.budget import Budget
from ouu_torch.model.ensemble import Draw, Ensemble, Values
from ouu_torch.model.state import state_inputs
from ouu_torch.model.tracking import Losses, target_inputs, tracking_error
from ouu_torch.multilevel.bias import extrapolate_bias
from ouu_torch.sparse import SparseMap


class Objective(Average):
    """J(z) = ρ(Q) + (α/2)‖z‖² with Q = ½‖u − g‖², for controls (C, nodes) on frozen samples.

    Every level gets the finest mesh's load vectors, restricted. That makes the multilevel estimate of
    E q + αz the exact L² gradient of the multilevel estimate of J, as a line search needs.

    `target` replaces the problem's.
    """

    measured = "adjoint"
    nodal = frozenset({"adjoint", "curved adjoint"})

    def __init__(
        self,
        ensemble: Ensemble,
        control: Tensor,
        counts: Mapping[int, int],
        generation: int = 0,
        *,
        target: Any = None,
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        self.control, self._target = control, target
        self._threshold = control.new_zeros(len(control))
        self._drift: list[Tensor] | None = None
        inputs = state_inputs(ensemble, control) | target_inputs(ensemble, target)
        super().__init__(ensemble, inputs, len(control), counts, generation, saved)

    @property
    def tracking(self) -> Tensor:
        """ρ(Q), (C,)."""
        return self._threshold + self.mean("loss")

    @property
    def value(self) -> Tensor:
        """J, (C,)."""
        return self.tracking + self._alpha / 2 * squared_norm(self.problem._control_masses[-1], self.control)

    @property
    def gradient(self) -> Tensor:
        """The L² gradient E q + αz, (C, nodes). Autograd's derivative is the mass matrix times it."""
        return (self.mean("adjoint") + self._alpha * self.control) * self.problem._controlled.to(self.control.device)

    def norm(self, values: Tensor) -> float:
        """The L² norm over the control region of nodal values (C, nodes); the largest, for a batch."""
        return self._norm(-1, values.detach()[..., None])

    def bias(self) -> float | None:
        """‖E(q − q_L)‖. A single-level estimate has no corrections, so R samples of each are drawn for it."""
        levels = self.problem.domain.levels
        first = max(0, levels - 3)
        source = self
        if min(self.estimator.counts) > first:
            counts = dict.fromkeys(range(first, levels), 1)
            source = Objective(self.ensemble, self.control, counts, self.samples.generation, target=self._target)
        return extrapolate_bias([level.correction for level in source.levels() if level.level > first])

    def refine(self, tolerance: float, budget: Budget, report: Callable[[], None] | None = None) -> str | None:
        while True:
            before = dict(self.estimator.counts)
            reason = super().refine(tolerance, budget, report)
            if self.problem.risk is None or self.estimator.counts == before:
                return reason
            self._start(self.estimator.counts)  # More samples move the risk's threshold.
            if reason:
                return reason

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        error = deviations["adjoint"]
        if self._drift is not None:
            error = error - self._drift[level] * deviations["slope"][:, None]
        return self._squares(level, error)

    def _mass(self, level: int) -> SparseMap:
        return self.problem._control_masses[level]

    @property
    def _alpha(self) -> Tensor:
        return torch.as_tensor(self.problem.alpha, dtype=torch.float64).reshape(()).to(self.control.device)

    def _start(self, counts: Mapping[int, int], saved: Mapping[str, Any] | None = None) -> None:
        if self.problem.risk is None:
            super()._start(counts, saved)
            return
        self._threshold = self.problem.risk._threshold(Losses(self.ensemble, self.samples, self.inputs, counts))
        super()._start(counts)
        # The threshold is estimated too. Its error moves the gradient by E v″q / E v″ times that of E v′.
        curvature = self.mean("curvature")[:, None]
        drift = torch.where(curvature > 0, self.mean("curved adjoint") / curvature, 0.0)
        self._drift = self.problem.domain._inject(drift.detach()[..., None])

    def quantity(self, draw: Draw) -> Values:
        residual, loss = tracking_error(self.ensemble, draw)
        adjoint = draw.system.solve(residual)
        if self.problem.risk is None:
            return {"loss": loss, "adjoint": adjoint}
        regret, slope, curvature = self.problem.risk._regret(loss - self._threshold[:, None].to(loss.dtype))
        nodal = {"adjoint": slope[:, None] * adjoint, "curved adjoint": curvature[:, None] * adjoint}
        return {"loss": regret, "slope": slope, "curvature": curvature, **nodal}
