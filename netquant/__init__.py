"""How few bits, over how bad a link, will still stabilize a plant, and how fast."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from netquant.api import design, limit, load, report, run, sweep, tune
    from netquant.core.errors import DesignError, InputError, RunError
    from netquant.core.plugins import Context
    from netquant.objects import Design, Limit, Run, Sweep, Tuning
__all__ = [
    "Context",
    "Design",
    "DesignError",
    "InputError",
    "Limit",
    "Run",
    "RunError",
    "Sweep",
    "Tuning",
    "design",
    "limit",
    "load",
    "report",
    "run",
    "sweep",
    "tune",
]


def __getattr__(name: str) -> Any:
    """The API loads on first use, so that `netquant --help` and the nodes start quickly."""
    for home in ("core.errors", "core.plugins", "api") if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"netquant.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module 'netquant' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
