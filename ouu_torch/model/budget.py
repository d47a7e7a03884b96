"""The limits at which sampling stops short of its tolerance."""

import time
from collections.abc import Mapping

import torch

from ouu_torch.model.ensemble import Ensemble


class Budget:
    """The limits on samples and time, the latter counted from `started`, by default now."""

    def __init__(self, ensemble: Ensemble, started: float | None = None) -> None:
        self._ensemble = ensemble
        self.started = time.perf_counter() if started is None else started

    def refusal(self, counts: Mapping[int, int], seconds: float) -> str | None:
        ensemble, options = self._ensemble, self._ensemble.options
        if max(counts.values()) > ensemble.coefficients.capacity:
            return (
                f"The point set ends at {ensemble.coefficients.capacity} points. Raise `tolerance` or `shifts`, "
                "or use `points`=sobol."
            )
        if sum(counts.values()) * options.shifts > options.max_samples:
            return f"The budget of {options.max_samples} samples is spent. Raise `max_samples` or `tolerance`."
        return self.out_of_time(seconds)

    def out_of_time(self, seconds: float = 0.0) -> str | None:
        """A reason, if work of a further `seconds` would end after the limit."""
        ensemble, options = self._ensemble, self._ensemble.options
        if options.max_seconds is not None:
            finish = torch.tensor(time.perf_counter() - self.started + seconds, device=options.device)
            if ensemble.team.max(finish) > options.max_seconds:  # All processes must decide alike.
                return f"The budget of {options.max_seconds:g} s is spent. Raise `max_seconds` or `tolerance`."
        return None

    def too_fine(self, noise: float) -> str:
        dtype = str(self._ensemble.options.dtype).removeprefix("torch.")
        return (
            f"The tolerance needs an RMSE beneath the accuracy of the solver in {dtype}, about {noise:.1g}. "
            "Raise `tolerance`, or use `solver`=cholesky with `dtype`=float64."
        )
