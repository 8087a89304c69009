"""Imports a user's own grader or judge, named as `module:function`."""

import importlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from esel.core.errors import InputError, describe, suggest
from esel.core.hashing import digest
from esel.core.inputs.imports import imported_files

_imported: set[str] = set()  # the user's modules that earlier loads brought into this process


def load_function(
    name: str, folder: Path, place: str, parameters: tuple[str, ...] = ("answer", "task")
) -> tuple[Callable[..., Any], str]:
    """The function, and a digest of its source. A module beside the config comes before an installed one.

    The digest is that of its file, followed by `+` and that of the user's files that it imports, if there are any.
    """
    module_name, _, attribute = name.partition(":")
    module_name = module_name.removesuffix(".py").replace("/", ".")
    if str(folder) not in sys.path[:1]:
        sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    if (folder / f"{module_name}.py").exists() and module_name not in sys.stdlib_module_names:
        sys.modules.pop(module_name, None)  # it may have been edited, or be another config's
    while _imported:
        sys.modules.pop(_imported.pop(), None)
    present = set(sys.modules)
    # Python trusts cached bytecode by the second and by size, which a quick edit can leave unchanged.
    writing, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        raise InputError(f"{place}: cannot import {module_name} from {folder}: {describe(error)}") from None
    finally:
        sys.dont_write_bytecode = writing
    file = Path(module.__file__) if module.__file__ else None
    imports = imported_files(module_name, file) if file else {}
    _imported.update(name for name, path in imports.items() if name not in present and path.suffix == ".py")
    function = getattr(module, attribute, None)
    if not callable(function):
        functions = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise InputError(f"{place}: {module_name} has no function {attribute!r}. {suggest(attribute, functions)}")
    try:
        inspect.signature(function).bind(*parameters)
    except TypeError:
        raise InputError(f"{place}: {name} must take the arguments ({', '.join(parameters)}).") from None
    except ValueError:
        pass  # compiled code, with no signature to check
    source = digest(file.read_bytes().hex() if file else "")
    others = sorted(digest(path.read_bytes().hex()) + name for name, path in imports.items())
    return function, f"{source}+{digest(others)}" if others else source
