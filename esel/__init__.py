"""esel finds the k LLM systems that work best together, for as few evaluations as it can.

The names in `__all__` are the whole public Python interface; every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from esel.errors import EselError, InputError, RunStopped

if TYPE_CHECKING:
    from esel.live.callables import Outcome
    from esel.live.harness import aselect, select
    from esel.live.launch import run
    from esel.result import Result

__version__ = "0.1.0"
__all__ = ["EselError", "InputError", "Outcome", "Result", "RunStopped", "aselect", "run", "select"]

# Loaded on first use, so that `import esel` and `esel --help` stay instant.
_HOMES = {
    "Outcome": "esel.live.callables",
    "Result": "esel.result",
    "aselect": "esel.live.harness",
    "run": "esel.live.launch",
    "select": "esel.live.harness",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'esel' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
