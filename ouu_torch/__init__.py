"""Optimization under uncertainty with multilevel quasi-Monte Carlo gradients.

The names in `__all__` are the public interface. The submodules are not: they may change in any release. The names load
on first use, so that a command can answer --help without torch.
"""

import importlib.util
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ouu_torch.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """Python asks for a submodule here too, before it imports it."""
        is_foreign = name != "__all__" and (name.startswith("_") or importlib.util.find_spec(f"{__name__}.{name}"))
        if not is_foreign:
            public = importlib.import_module("ouu_torch.public")
            for own in ["__all__", *public.__all__]:
                globals().setdefault(own, getattr(public, own))
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
