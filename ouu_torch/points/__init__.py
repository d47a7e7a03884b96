"""Randomized point sets. Every module here is imported, so a new file's `PointSet` can be chosen by its name."""

import importlib
import pkgutil

for module in pkgutil.iter_modules(__path__):
    if module.name != "cbc":  # That one is a program.
        importlib.import_module(f"{__name__}.{module.name}")
