"""Timing and tables."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch

_ROUNDS, _TURN_SECONDS = 6, 0.08
_REST_SECONDS = 0.15  # The last work's BLAS threads spin for about this long, and would take a core.


def seconds(*works: Callable[[], Any]) -> list[float]:
    """The best time of each. They take turns, so that a slow spell of the machine hits all alike."""
    best = [math.inf] * len(works)
    for _ in range(_ROUNDS):
        for k, work in enumerate(works):
            time.sleep(_REST_SECONDS)
            end = time.perf_counter() + _TURN_SECONDS
            while (started := time.perf_counter()) < end:
                work()
                best[k] = min(best[k], time.perf_counter() - started)
    return best


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def table(title: str, rows: Sequence[dict[str, Any]]) -> None:
    """Print Markdown."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
