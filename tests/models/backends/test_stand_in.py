"""What esel imports from vLLM, against the sources of the stand-in and of vLLM itself."""

import ast
import importlib.util
from pathlib import Path

import pytest

from tests.support.hosts import ROOT, STAND_IN


def nodes_in(path):
    return ast.walk(ast.parse(path.read_text()))


def offered(package, module):
    path = package.joinpath(*module.split(".")[1:])
    nodes = list(nodes_in(path / "__init__.py" if path.is_dir() else path.with_suffix(".py")))
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef)}
    defined |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
    return defined | {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}


@pytest.mark.parametrize("real", [False, True])
def test_it_has_every_name_that_esel_imports(real):
    if real and not (spec := importlib.util.find_spec("vllm")):
        pytest.skip("vLLM is not installed")
    package = Path(spec.origin).parent if real else STAND_IN / "vllm"
    sources = [path for folder in ("esel", "actors") for path in (ROOT / folder).rglob("*.py")]
    imports = [
        (node.module, alias.name)
        for path in sources
        if "from vllm" in path.read_text()
        for node in nodes_in(path)
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "vllm"
        for alias in node.names
    ]
    assert imports
    assert [(module, name) for module, name in imports if name not in offered(package, module)] == []
