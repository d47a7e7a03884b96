"""Everything that a run writes and prints while it goes."""

import sys
from pathlib import Path
from time import perf_counter
from typing import Any

from omegaconf import DictConfig

import ouu_torch as ouu
from ouu_torch.app import checkpoint, console, folder, output, resume
from ouu_torch.board import Events, scalars_of


class Recorder:
    """A `callback`. The folder is left untouched until the library has accepted the run."""

    def __init__(self, path: Path, config: DictConfig, saved: dict[str, Any] | None, display: console.Console) -> None:
        self._path, self._config, self._display = path, config, display
        self._history: list[dict[str, Any]] = saved["history"] if saved else []
        self._started = perf_counter() - (saved["seconds"] if saved else 0.0)
        self._unsaved: dict[str, Any] | None = None
        self._saved_at = -float("inf")
        self._events: Events | None = None

    @property
    def seconds(self) -> float:
        """Those of the runs that this one continues included."""
        return perf_counter() - self._started

    @property
    def events(self) -> Events:
        """Events after the last checkpoint will be made again, so all are written anew from its history."""
        if self._events is None:
            folder.clear(self._path, keep_checkpoints=resume.continues_in(self._path, self._config))
            output.write_config(self._path, self._config)
            self._events = Events(self._path)
            for record in self._history:
                self._events.scalars(**record)
        return self._events

    def __call__(self, progress: ouu.Progress) -> None:
        events = self.events
        record: dict[str, Any] = {"step": progress.step, "runs": scalars_of(progress)}
        self._history = [*self._history, record]
        self._unsaved = {"state": progress.state, "history": self._history, "seconds": self.seconds}
        if perf_counter() - self._saved_at >= self._config.checkpoint_seconds:
            self.save()
        events.scalars(**record)
        self._display.update(progress)

    def save(self) -> None:
        """A failure does not end the run: the disk may have room again by the next attempt."""
        if self._unsaved is not None:
            self._saved_at = perf_counter()
            try:
                checkpoint.save(self._path, self._unsaved)
                self._unsaved = None
            except OSError as error:
                print(f"warning: no checkpoint was written ({error.strerror}); earlier ones are kept.", file=sys.stderr)

    def close(self) -> None:
        self._display.close()
        self.save()
