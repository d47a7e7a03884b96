"""The limits at which sampling stops short of its tolerance, and the time that it is expected to take."""

import contextlib
import math
import time
import warnings
from collections.abc import Iterator, Mapping

from ouu_torch.errors import InputWarning, format_duration
from ouu_torch.model.ensemble import Ensemble
from ouu_torch.multilevel import forecast
from ouu_torch.multilevel.estimator import Estimator

_LONG_WAIT = 3600.0
_SETTLING_SECONDS = 1.0  # Until then the batches are too small to be timed well.


class Budget:
    """The limits on samples and time, the latter counted from `started`, by default now."""

    def __init__(self, ensemble: Ensemble, started: float | None = None) -> None:
        self._ensemble, self._limit = ensemble, ensemble.options.max_seconds
        self.started = time.perf_counter() if started is None else started
        self._first_forecast: float | None = None
        self._warned = False

    @property
    def spent(self) -> str:
        return f"The budget of {self._limit:g} s is spent. Raise `max_seconds` or `tolerance`."

    @contextlib.contextmanager
    def until(self, share: float = 1.0) -> Iterator[None]:
        """Within this, sampling raises `OutOfTime` once that share of `max_seconds` has passed."""
        clock = self._ensemble.clock
        before, clock.deadline = clock.deadline, self._limit and self.started + share * self._limit
        try:
            yield
        finally:
            clock.deadline = before

    def refusal(self, counts: Mapping[int, int], work: Mapping[int, int]) -> str | None:
        ensemble, options = self._ensemble, self._ensemble.options
        if max(counts.values()) > ensemble.coefficients.capacity:
            return (
                f"The point set ends at {ensemble.coefficients.capacity} points. Raise `tolerance` or `shifts`, "
                "or use `points`=sobol."
            )
        if sum(counts.values()) * options.shifts > options.max_samples:
            return f"The budget of {options.max_samples} samples is spent. Raise `max_samples` or `tolerance`."
        return None if self.allows(work) else self.spent

    def allows(self, work: Mapping[int, int], share: float = 1.0) -> bool:
        """Whether `work` more points on each level would end within that share of `max_seconds`."""
        if self._limit is None:
            return True
        finish = time.perf_counter() - self.started + self.seconds(work)
        return not self._ensemble.clock.agree(finish > share * self._limit)

    def seconds(self, work: Mapping[int, int]) -> float:
        ensemble = self._ensemble
        rates = ensemble.clock.seconds_a_sample([len(x.cells) for x in ensemble.problem.domain._hierarchy.meshes])
        return ensemble.options.shifts * sum(count * rates.get(level, 0.0) for level, count in work.items())

    def expected_seconds(self, estimator: Estimator, tolerance: float, share: float, passes: int, last: bool) -> float:
        """Still to go, for an RMSE of `share` × `tolerance` and `passes` more over all samples. Hours warn, once.

        `last` says that the run ends here, and so cannot wait for better timings.
        """
        now = time.perf_counter()
        self._first_forecast = self._first_forecast or now
        done, in_a_minute, seconds = self.seconds(estimator.counts), estimator.rmse, math.inf
        for rmse, counts in forecast.path(estimator, self._ensemble.options.quasi_random):
            seconds = (1 + passes) * self.seconds(counts) - done
            in_a_minute = rmse if seconds <= 60 else in_a_minute
            if rmse <= share * tolerance:
                break
        if seconds > _LONG_WAIT and not self._warned and (last or now > self._first_forecast + _SETTLING_SECONDS):
            self._warned = True
            warnings.warn(
                f"Reaching `tolerance`={tolerance:.2g} is expected to take {format_duration(seconds)}. "
                f"A minute would give about {in_a_minute / share:.1g}.",
                InputWarning,
                stacklevel=2,
            )
        return seconds

    def too_fine(self, noise: float) -> str:
        dtype = str(self._ensemble.options.dtype).removeprefix("torch.")
        return (
            f"The tolerance needs an RMSE beneath the accuracy of the solver in {dtype}, about {noise:.1g}. "
            "Raise `tolerance`, or use `solver`=cholesky with `dtype`=float64."
        )
