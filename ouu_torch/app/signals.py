"""Turn Ctrl-C and SIGTERM into an exception, once."""

import contextlib
import signal
from collections.abc import Callable, Iterator

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


@contextlib.contextmanager
def interruptible() -> Iterator[Callable[[], None]]:
    """Later signals are ignored, so that saving can finish.

    Yields a function that raises again, for the rare signal whose exception a C callback swallowed.
    """
    received: list[int] = []

    def check() -> None:
        if received:
            raise Interrupted(received[0])

    def handle(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            check()

    before = [signal.signal(number, handle) for number in _SIGNALS]
    try:
        yield check
    finally:
        for number, handler in zip(_SIGNALS, before, strict=True):
            signal.signal(number, handler)
