"""The first lines of every command. They import nothing that takes time."""

import contextlib
import gc
import io
import sys
from collections.abc import Iterator
from typing import NoReturn

from ouu_torch.app import signals


def start(command: str) -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Names come from users' files, and a console may lack their letters.
            stream.reconfigure(errors="backslashreplace")
    with signals.ending_at_once():
        with importing("hydra"):
            from ouu_torch.app.launch import launch
        launch(command)


@contextlib.contextmanager
def importing(package: str) -> Iterator[None]:
    """Modules live until the end, so the collector need not search them: neither now, nor later, nor at exit."""
    if package in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
