"""The budgets at which sampling stops short of its tolerance, and the time that it is expected to take."""

import contextlib
import math
import time
import warnings
from collections.abc import Iterator, Mapping

from ouu_torch.errors import InputWarning, format_duration
from ouu_torch.estimator import forecast
from ouu_torch.estimator.sums import Estimator
from ouu_torch.sampling.sampler import Sampler

_LONG_WAIT = 3600.0
_SETTLING_SECONDS = 1.0  # Until then the batches are too small to be timed well.


class RunBudget:
    """The estimator's `Budget` from a run's options. Time counts from `started`, by default now."""

    def __init__(self, sampler: Sampler, started: float | None = None) -> None:
        self._options, self._clock, self._capacity = sampler.options, sampler.clock, sampler.inputs.capacity
        self._started = time.perf_counter() if started is None else started
        self._first_forecast: float | None = None
        self._warned = False

    @property
    def spent(self) -> str:
        return f"The budget of {self._options.max_seconds:g} s is spent. Raise `max_seconds` or `tolerance`."

    def refusal(self, counts: Mapping[int, int], work: Mapping[int, int]) -> str | None:
        options = self._options
        if max(counts.values()) > self._capacity:
            return (
                f"The point set ends at {self._capacity} points. Raise `tolerance` or `shifts`, or use `points`=sobol."
            )
        if sum(counts.values()) * options.shifts > options.max_samples:
            return f"The budget of {options.max_samples} samples is spent. Raise `max_samples` or `tolerance`."
        return None if self.allows(work) else self.spent

    def allows(self, work: Mapping[int, int], share: float = 1.0) -> bool:
        deadline = self._deadline(share)
        return deadline is None or not self._clock.agree(time.perf_counter() + self._seconds(work) > deadline)

    @contextlib.contextmanager
    def until(self, share: float = 1.0) -> Iterator[None]:
        before, self._clock.deadline = self._clock.deadline, self._deadline(share)
        try:
            yield
        finally:
            self._clock.deadline = before

    def expected_seconds(self, estimator: Estimator, tolerance: float, rmse: float, passes: float, last: bool) -> float:
        """Still to go, for the `rmse` that `tolerance` needs and `passes` more over all samples. Hours warn, once.

        `last` says that the run ends here, and so cannot wait for better timings.
        """
        done = self._seconds(estimator.counts)
        seconds, in_a_minute = math.inf, estimator.rmse
        for reached, levels in forecast.path(estimator.outlooks()):
            counts = {level: own.points for level, own in levels.items()}
            seconds = (1 + passes) * self._seconds(counts) - done
            if seconds <= 60:
                in_a_minute = reached
            if reached <= rmse:
                break
        now = time.perf_counter()
        if self._first_forecast is None:
            self._first_forecast = now
        has_doubled = any(len(curve) > 1 for curve in estimator.curves.values())
        is_timed_well = now > self._first_forecast + _SETTLING_SECONDS and (has_doubled or seconds > 100 * _LONG_WAIT)
        settled = last or is_timed_well
        if seconds > _LONG_WAIT and settled and not self._warned:
            self._warned = True
            warnings.warn(
                f"Reaching `tolerance`={tolerance:.2g} is expected to take {format_duration(seconds)}. "
                f"A minute would give about {in_a_minute * tolerance / rmse:.1g}.",
                InputWarning,
                stacklevel=2,
            )
        return seconds

    def _deadline(self, share: float) -> float | None:
        limit = self._options.max_seconds
        return None if limit is None else self._started + share * limit

    def _seconds(self, work: Mapping[int, int]) -> float:
        rates = self._clock.seconds_a_sample()
        return self._options.shifts * sum(count * rates.get(level, 0.0) for level, count in work.items())
