"""A problem that a user's Python code builds."""

import contextlib
import importlib
import runpy
import sys
import traceback
from pathlib import Path

import ouu_torch as ouu
from ouu_torch.errors import InputError
from ouu_torch.text import plain


def load_problem(reference: str, directory: str | None) -> ouu.Problem:
    """From "file.py", "file.py:name" or "module:name". The name, by default `problem`, is a Problem or makes one.

    Its own paths, and that of the file, start from the `directory`.
    """
    if directory is not None and not Path(directory).expanduser().is_dir():
        raise InputError(f"problem.directory is {plain(directory, 1000)}, which is no folder. Name one, or null.")
    with contextlib.chdir(Path(directory or ".").expanduser()):
        return _loaded(reference)


def _loaded(reference: str) -> ouu.Problem:
    source, _, name = reference.rpartition(":") if not reference.endswith(".py") else (reference, "", "problem")
    if not source:
        raise InputError(f"problem.python must be file.py, file.py:name or module:name, not {reference!r}.")
    is_file = source.endswith(".py")
    if is_file and not Path(source).expanduser().is_file():
        raise InputError(f"Cannot read {source}: there is no such file. Check the path.")
    sys.path.insert(0, str(Path(source).expanduser().resolve().parent if is_file else Path.cwd()))
    try:
        names = runpy.run_path(str(Path(source).expanduser())) if is_file else vars(importlib.import_module(source))
        found = names.get(name)
        problem = found() if callable(found) and not isinstance(found, ouu.Problem) else found
    except ouu.Error:
        raise
    except Exception as error:  # The user's code may raise anything.
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if Path(source).stem in frame.filename]
        place = f", line {frames[-1].lineno}" if frames else ""
        cause = " ".join([str(error), *getattr(error, "__notes__", ())])
        raise InputError(f"{source}{place}: {type(error).__name__}: {cause}") from None
    if not isinstance(problem, ouu.Problem):
        raise InputError(f"{source} must define {name!r} as a Problem, or as a function that returns one.")
    return problem
