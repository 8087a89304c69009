"""Finds the user's own files that a module imports, at any depth. It reads their source, and runs none of it."""

import ast
import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_RUNNERS = ("run_path", "spec_from_file_location", "SourceFileLoader", "exec")


def is_own(file: Path) -> bool:
    """Whether it is no part of Python, of an installed package or of esel."""
    installed = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    is_elsewhere = any(file.is_relative_to(each) for each in [*installed, str(Path(__file__).parents[2])])
    return not (is_elsewhere or {"site-packages", "dist-packages"} & set(file.parts))


def imported_files(module: str, file: Path) -> dict[str, Path]:
    """By name, and without the module's own file. Its package counts as the user's even if it is installed."""
    found, waiting, package = {module: file}, [module], module.partition(".")[0]
    while waiting:
        for name, path in _imports(importer := waiting.pop(), found[importer]):
            is_beside = name.partition(".")[0] == package != "esel" and package not in sys.stdlib_module_names
            if name not in found and (is_beside or is_own(path)):
                found[name] = path
                waiting.append(name)
    return {name: path for name, path in found.items() if path != file}


def _imports(module: str, file: Path) -> Iterator[tuple[str, Path]]:
    """Also those inside functions, and those that a text names, as for `import_module` or `runpy`."""
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    yield from _located(package)
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # compiled code, or a fault that importing it will report
        return
    yield from _run_by_path(tree, file)
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = ["." * node.level + ".".join(filter(None, [node.module, alias.name])) for alias in node.names]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            names = [each.value for each in node.args[:1] if isinstance(each, ast.Constant) and type(each.value) is str]
        for name in names:
            with suppress(ImportError, ValueError):
                yield from _located(resolve_name(name, package))


def _run_by_path(tree: ast.Module, file: Path) -> Iterator[tuple[str, Path]]:
    """Only as the module loads. A file that a function runs may well be a reply that it has just saved."""
    loading = [node for part in tree.body if not isinstance(part, _DEFINITIONS) for node in ast.walk(part)]
    if any(isinstance(node, ast.Call) and ast.unparse(node.func).endswith(_RUNNERS) for node in loading):
        for name in (node.value for node in loading if isinstance(node, ast.Constant)):
            if isinstance(name, str) and name.endswith(".py") and os.path.isfile(file.parent / name):
                yield name, file.parent / name


def _located(name: str) -> Iterator[tuple[str, Path]]:
    """The file of each package on the way to a module, and its own. `find_spec` would run those packages."""
    parts = name.split(".")
    folders: list[str] | None = None
    for depth in range(1, len(parts) + 1 if name else 0):
        try:
            spec = find_spec(parts[0]) if folders is None else PathFinder.find_spec(parts[depth - 1], folders)
        except (ImportError, ValueError):
            return
        if spec and spec.has_location and spec.origin and Path(spec.origin).is_file():
            yield ".".join(parts[:depth]), Path(spec.origin)
        if not (spec and spec.submodule_search_locations):
            return
        is_namespace = folders is not None and not spec.has_location  # whose own list looks for an imported parent
        folders = (
            [str(Path(folder, parts[depth - 1])) for folder in folders or ()]
            if is_namespace
            else list(spec.submodule_search_locations)
        )
