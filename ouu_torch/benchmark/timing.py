"""Timing and tables."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch


def seconds(work: Callable[[], Any], at_least: float = 0.3) -> float:
    """The best of three calls or more, after one to warm up."""
    work()
    times: list[float] = []
    while len(times) < 3 or sum(times) < at_least:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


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
