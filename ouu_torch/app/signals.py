"""Ctrl-C and SIGTERM end a command without a traceback, whenever they come."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


def ending_at_once(tidy: Callable[[], None] = lambda: None) -> contextlib.AbstractContextManager[None]:
    """For as long as there is nothing to save. An exception within an import can come out as any other, or abort."""

    def end(number: int, _: object) -> None:
        os.write(2, b"Interrupted.\n")
        tidy()
        os._exit(128 + number)

    return _handled(end)


@contextlib.contextmanager
def interruptible() -> Iterator[Callable[[], None]]:
    """The first signal raises. Later ones are ignored, so that saving can finish.

    Yields a function that raises again, for the rare signal whose exception was swallowed.
    """
    received: list[int] = []

    def check() -> None:
        if received:
            raise Interrupted(received[0])

    def handle(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            check()

    with _handled(handle):
        try:
            yield check
        except Exception:
            check()
            raise


@contextlib.contextmanager
def _handled(handler: Callable[[int, object], None]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()  # A launcher may run jobs in threads.
    before = {number: signal.signal(number, handler) for number in _SIGNALS if is_main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
