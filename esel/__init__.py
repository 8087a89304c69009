"""esel finds the k LLM systems that work best together, for as few evaluations as it can.

The names in `__all__` are the whole public Python interface; every other submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from esel._version import __version__ as __version__
from esel.core.errors import EselError, InputError, RunStopped

if TYPE_CHECKING:
    from esel import instances, objectives
    from esel.api.optimum import optimum
    from esel.api.replay import replay
    from esel.api.run import dry_run, run
    from esel.api.select import aselect, audit, select
    from esel.core.outcomes import Outcome
    from esel.core.policy import Reply
    from esel.core.result import Optimum, Result
    from esel.live.dry_run import Forecast

__all__ = [
    "EselError",
    "Forecast",
    "InputError",
    "Optimum",
    "Outcome",
    "Reply",
    "Result",
    "RunStopped",
    "aselect",
    "audit",
    "dry_run",
    "instances",
    "objectives",
    "optimum",
    "replay",
    "run",
    "select",
]

# Loaded on first use, so that `import esel` and `esel --help` stay instant.
_HOMES = {
    "Forecast": "live.dry_run",
    "Optimum": "core.result",
    "Outcome": "core.outcomes",
    "Reply": "core.policy",
    "Result": "core.result",
    "aselect": "api.select",
    "audit": "api.select",
    "dry_run": "api.run",
    "optimum": "api.optimum",
    "replay": "api.replay",
    "run": "api.run",
    "select": "api.select",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'esel' has no attribute {name!r}")
    return getattr(import_module(f"esel.{_HOMES[name]}"), name) if name in _HOMES else import_module(f"esel.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
