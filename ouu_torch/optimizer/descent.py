"""One run of `torch.optim.LBFGS`, on fixed samples and a fixed set of free nodes."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.preconditioner import Preconditioner

# LBFGS has absolute thresholds of 1e-9 and 1e-10. From this norm a gradient has nine digits to fall.
_FIRST_GRADIENT = 1e4
_LINE_SEARCH_EVALUATIONS = 8


class Descent:
    """Minimizes s² J(clamp(z₀ + T w / s)) over w, where s only moves the gradient into a safe range."""

    def __init__(self, start: Iterate, preconditioner: Preconditioner, saved: Mapping[str, Any] | None = None) -> None:
        self.preconditioner, self._bounds = preconditioner, start.objective.problem.statement.setting.nodal_bounds
        self._w = start.control.new_zeros((len(start.control), 2))
        self._lbfgs = torch.optim.LBFGS(
            [self._w],
            max_iter=1,
            max_eval=_LINE_SEARCH_EVALUATIONS,
            tolerance_grad=0,
            tolerance_change=0,
            history_size=12,
            line_search_fn="strong_wolfe",
        )
        if saved is None:
            self.origin, self._offset = start.control, start.value
            self._scale = _FIRST_GRADIENT / (float(preconditioner.transposed(start.derivative).norm()) or 1.0)
        else:
            self.origin = saved["origin"].to(self._w)
            self._offset, self._scale = saved["offset"], saved["scale"]
            self._w.copy_(saved["w"])
            self._lbfgs.load_state_dict(copy.deepcopy(saved["lbfgs"]))

    def step(self, start: Iterate, evaluate: Callable[[Tensor], Iterate]) -> Iterate:
        """One iteration from the last one's result. It returns `start` if the line search finds no decrease."""
        visited = [(self._w.clone(), start)]

        def here() -> Iterate:
            for w, iterate in visited:  # LBFGS asks again for the place that it starts from.
                if torch.equal(w, self._w):
                    return iterate
            visited.append((self._w.clone(), evaluate(self._control()[0])))
            return visited[-1][1]

        def closure() -> float:
            with torch.no_grad():
                iterate = here()
                derivative = iterate.derivative if self._bounds is None else iterate.derivative * self._control()[1]
                self._w.grad = self._scale * self.preconditioner.transposed(derivative)
            return self._scale**2 * (iterate.value - self._offset)

        group = self._lbfgs.param_groups[0]
        group["lr"] = 1.0
        if not self._lbfgs.state:
            # LBFGS divides its first step by the gradient's 1-norm, but here the full step is Newton's.
            closure()
            group["lr"] = max(1.0, float(self._w.grad.abs().sum()))  # type: ignore[union-attr]
        self._lbfgs.step(closure)
        return here()

    def is_outdated(self, iterate: Iterate) -> bool:
        """Whether the bounds now hold other nodes than at the start.

        A node that has been pushed past its bound has no gradient here, and so could never return.
        """
        if self._bounds is None:
            return False
        free = self.preconditioner.free
        stuck = iterate.norm_within(free & self._control()[1]) < 0.7 * iterate.norm
        return stuck or bool((free & ~iterate.free).sum() > 0.05 * free.sum())

    def state_dict(self) -> dict[str, object]:
        lbfgs = self._lbfgs.state_dict()
        # LBFGS changes its lists and its last gradient in place, but never the vectors of its history.
        lbfgs["state"] = {
            key: {name: x.clone() if isinstance(x, Tensor) else copy.copy(x) for name, x in state.items()}
            for key, state in lbfgs["state"].items()
        }
        return {
            "free": self.preconditioner.free,
            "damping": self.preconditioner.damping,
            "origin": self.origin,
            "offset": self._offset,
            "scale": self._scale,
            "w": self._w.clone(),
            "lbfgs": lbfgs,
        }

    def _control(self) -> tuple[Tensor, Tensor | bool]:
        """z, and where the bounds left it alone."""
        control = self.origin + self.preconditioner.apply(self._w) / self._scale
        if self._bounds is None:
            return control, True
        clamped = control.clamp(*(bound.to(control.device) for bound in self._bounds))
        return clamped, clamped == control
