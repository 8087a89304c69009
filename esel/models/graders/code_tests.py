"""Reads a task's tests, and the code that comes with it, into what the `code` grader runs."""

import ast
import builtins
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import regex

from esel.core.errors import InputError
from esel.core.inputs.records import Record, is_blank
from esel.models.graders.code_blocks import defined_in
from esel.models.graders.code_cases import IoCase, are_cases, cases_in, decoded

# The usual fields, in order of preference. Those that are listed together are all run.
TEST_FIELDS = (
    ("test",),
    ("test_list",),
    ("public_test_cases", "private_test_cases"),
    ("public_tests", "private_tests", "generated_tests"),
    *((name,) for name in ("tests", "input_output", "test_cases", "testcases", "unit_tests", "test_code")),
)
SETUP_FIELDS = ("test_imports", "test_setup_code")
FUNCTION_FIELDS = ("fn_name", "func_name", "metadata.func_name")
_COMMENTED_CLASS = regex.compile(r"^# ?class \w+.*:\n(?:# {2,}\S.*\n?)+", regex.M)
_CHECKING = regex.compile(r"(?i)assert|raises|fail|exit|expect")
warnings.filterwarnings("ignore", module="<task>")  # of what Python dislikes in a task's code


class Suite(NamedTuple):
    tests: str = ""  # statements that raise an exception if a reply is wrong
    cases: Sequence[IoCase] = ()
    function: str = ""  # that the cases call. Without one, they run a program.
    setup: str = ""  # the task's own code, which is run before the reply's
    begun: str = ""  # the start of the function, for a reply that gives only its body
    wanted: Sequence[str] = ()  # the names that a reply is to define


def usual_fields(task: Record) -> Sequence[str]:
    filled = ([name for name in names if not is_blank(task.get(name))] for names in TEST_FIELDS)
    return next(filter(None, filled), TEST_FIELDS[0])


def suite_of(task: Record, fields: Sequence[str], prompt_field: str, entry_field: str) -> Suite:
    """Raises InputError if the tests could not be run, or could not fail."""
    fields = fields or usual_fields(task)
    filled = [name for name in fields if not is_blank(task.get(name))] or fields
    values = [decoded(task.require(name, "the grader's tests")) for name in filled]
    values, place = (
        [value for value in values if value != []],
        f"{task.place}: the tests in {', '.join(map(repr, fields))}",
    )
    prompt, entry_point = str(task.get(prompt_field) or ""), task.get(entry_field) or ""
    setup = "\n".join([_commented_classes(task), _as_code(prompt)])
    if values and all(map(are_cases, values)):
        named = (
            each.get(name)
            for each in (task, Record("", {**values[0]} if isinstance(values[0], dict) else {}))
            for name in FUNCTION_FIELDS
        )
        function = str(next(filter(None, named), entry_point)).rpartition(".")[2]
        try:
            cases = [case for value in values for case in cases_in(value, of_function=bool(function))]
        except ValueError as error:
            raise InputError(f"{place} have {error}.") from None
        if not cases or not (function or any(right.strip() for case in cases for right in case.right)):
            raise InputError(f"{place} can never fail, since they expect no output.")
        return Suite("", cases, function, setup, "", [function, "Solution"]) if function else Suite("", cases)
    tests = "\n".join(map(_lines, values))
    if regex.search(r"^def check\(", tests, regex.M) and not regex.search(r"^check\(", tests, regex.M):
        entry_point = task.require(entry_field, "the function that the tests' check() is given")
        tests += f"\ncheck({entry_point})"
    tests = "\n".join([*(_lines(decoded(task.get(name) or "")) for name in SETUP_FIELDS), tests])
    try:
        tree = ast.parse(tests, "<task>")
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{place} are not Python ({error}), nor records of `input` and `output`.") from None
    runs = list(_calls_of_tests(tree, tests, f"{task.place}: in {fields[0]!r}"))
    if not (_can_fail(tree, " ".join(runs)) or regex.search(r"^\s+assert\b", setup, regex.M)):
        raise InputError(
            f"{place} can never fail, so every reply would pass. Write assertions that are run, or records of "
            "`input` and `output`."
        )
    begun = prompt if entry_point in defined_in(prompt) else ""
    wanted = [entry_point] if begun else sorted(_used(tree) - set(defined_in(tests)))
    return Suite("\n".join([tests, *runs]), (), "", setup, begun, wanted)


def _lines(value: Any) -> str:
    return "\n".join(map(str, value)) if isinstance(value, list) else str(value)


def parsed(code: str) -> ast.Module | None:
    try:
        return ast.parse(code, "<task>")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def _as_code(prompt: str) -> str:
    """The prompt, if it is Python that imports or defines something."""
    if not regex.search(r"^(?:import|from|def|class) ", prompt, regex.M):
        return ""
    return next((code for code in (prompt, f"{prompt.rstrip()} pass") if parsed(code)), "")


def _commented_classes(task: Record) -> str:
    """Starter code shows the classes that it takes for granted, such as `ListNode`, as comments."""
    texts = [text for text in task.fields.values() if isinstance(text, str) and "class " in text]
    found = dict.fromkeys(regex.sub(r"(?m)^# ?", "", each) for text in texts for each in _COMMENTED_CLASS.findall(text))
    return "\n".join(filter(parsed, found))


def _used(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} | {
        name.name for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for name in node.names
    }


def _can_fail(tree: ast.Module, runs: str) -> bool:
    """Whether a check is reached whose outcome is not fixed. A function that nothing calls is not reached."""
    used = _used(tree) | set(regex.findall(r"\w+", runs))
    reached = [each for each in tree.body if not isinstance(each, ast.FunctionDef) or each.name in used]
    for node in (node for statement in reached for node in ast.walk(statement)):
        if isinstance(node, ast.Assert):
            if not (isinstance(node.test, ast.Tuple) or (isinstance(node.test, ast.Constant) and node.test.value)):
                return True
        elif isinstance(node, ast.Raise) or (isinstance(node, ast.Call) and _CHECKING.search(ast.unparse(node.func))):
            return True
    return False


def _calls_of_tests(tree: ast.Module, tests: str, place: str) -> Iterator[str]:
    """The statements that run the tests which are only defined. Every reply would pass a test that is never run."""
    used, cases = _used(tree), list[str]()
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) and node.name.startswith("test"):
            needs_pytest = bool(node.args.args) and node.name not in used
            if not node.args.args and not regex.search(rf"^{node.name}\(", tests, regex.M):
                is_async = isinstance(node, ast.AsyncFunctionDef)
                yield f"import asyncio; asyncio.run({node.name}())" if is_async else f"{node.name}()"
        elif isinstance(node, ast.ClassDef):
            has_tests = any(getattr(member, "name", "").startswith("test") for member in node.body)
            needs_pytest = has_tests and not node.bases and node.name not in used
            if any(base.endswith("TestCase") or base in cases for base in map(ast.unparse, node.bases)):
                cases.append(node.name)
        else:
            continue
        if needs_pytest:
            raise InputError(
                f"{place}, nothing would run {node.name}, since esel does not use pytest. Write test functions "
                "that take no arguments, unittest cases or plain assertions."
            )
    if cases:
        yield f"__run_cases__({', '.join(cases)})"  # which is in `code_runner.py`


def idle_reply(suite: Suite) -> str:
    """Code that has every function that the tests call, and does nothing."""
    given = {
        *dir(builtins),
        *defined_in(suite.setup),
        *regex.findall(r"\w+", " ".join(regex.findall(r"import .*", suite.tests))),
    }
    called = [name for name in suite.wanted if name not in given and name != "Solution" and f"{name}(" in suite.tests]
    names = suite.wanted[:1] if suite.begun or suite.function else called
    return "\n".join([*(f"def {name}(*args, **kwargs):\n    pass" for name in names), "pass"])
