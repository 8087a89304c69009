"""The program that the `code` grader gives to Python on its standard input. It imports nothing of esel's.

It reports in lines. The first is a marker and a random token. Assertions that run to their end are reported by that
token, which no variable holds while a reply runs. For cases, it reports what the reply gave, and never knows what is
right. Any other line says what went wrong.
"""

from __future__ import annotations

import ast
import builtins
import importlib
import math
import operator
import os
import random
import resource
import signal
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

MAX_FILE_BYTES, MAX_OUTPUT_BYTES = 1 << 28, 1 << 25
MAX_QUOTED = 150  # characters of an error, or of a line of code
MAX_INSPECTED = 1000  # items of one result
TIMED_OUT = 124  # an exit status
GAVE = "="  # begins the line for a case, whose output follows in hexadecimal
# What LeetCode imports for every solution.
LEETCODE = "collections functools itertools heapq bisect math typing string re operator copy random"
_MODULES = f"{LEETCODE} sys os json datetime statistics"
_PLAIN = frozenset([int, float, complex, str, bytes, bool, type(None)])
_PROBES = (object(), -918273645, -918273.645, "\0?", ["\0?"], ("\0?",), {"\0?": 0}, {"\0?"})
_PRYING = frozenset(
    ["gc.get_objects", "gc.get_referrers", "sys.settrace", "sys.setprofile", "sys.monitoring.register_callback"]
)


def run(programs: list[list[str]], suite: dict[str, Any], memory: int, seconds: float, started: str) -> None:
    """An answer that exits reports nothing more, and so has not passed. Nor does a process that it forks report."""
    limits = {resource.RLIMIT_AS: memory, resource.RLIMIT_FSIZE: MAX_FILE_BYTES, resource.RLIMIT_CORE: 0}
    for kind, limit in limits.items():
        with suppress(ValueError, OSError):  # a lower limit is in force, or the system has none of this kind
            resource.setrlimit(kind, (limit, limit))
    report, nowhere = os.dup(1), os.open(os.devnull, os.O_RDWR)
    for stream in (0, 1, 2):
        os.dup2(nowhere, stream)
    write, leave, pid, own = os.write, os._exit, os.getpid, os.getpid()

    def announced() -> bytes:
        write(report, started.encode() + (token := f"{os.urandom(12).hex()}\n".encode()))
        # The parent keeps the time too, but it cannot reach into a container.
        signal.signal(signal.SIGALRM, lambda *_: leave(TIMED_OUT))
        signal.setitimer(signal.ITIMER_REAL, seconds)
        return token

    random.seed(0)
    if hasattr(sys, "set_int_max_str_digits"):
        sys.set_int_max_str_digits(0)
    try:
        if suite["inputs"]:
            announced()
            for output in _outputs(_Solution(programs, suite), suite["inputs"], seconds, report):
                with open(report, "w", closefd=False) as lines:
                    print(f"{GAVE}{output.hex()}", file=lines)
        else:
            # The token, `exec` and the tests wait on the interpreter's stack, where the reply cannot reach them.
            write(report, (announced(), exec(*(tests := _Tests(programs, suite)).loaded()), tests.verify(own))[0])  # type: ignore[func-returns-value]
    except BaseException as error:
        if pid() != own:
            raise
        write(report, f"{_reason(error, suite['tests'])}\n".encode(errors="replace"))
    finally:
        if pid() == own:
            leave(0)


class _Missed(Exception):
    """With the whole reason."""


class _Solution:
    """The reply's code, in a module that has what its task takes for granted."""

    def __init__(self, programs: list[list[str]], suite: dict[str, Any]) -> None:
        self.function, self.is_program = suite["function"], bool(suite["inputs"]) and not suite["function"]
        self.module = types.ModuleType("__main__" if self.is_program else "solution")
        self.names, self.trees = vars(self.module), _first_that_compiles(programs)
        sys.modules["solution"] = self.module
        setup = ast.parse(suite["setup"])
        nodes = [node for tree in (setup, *self.trees, ast.parse(suite["tests"])) for node in ast.walk(tree)]
        used = {node.id for node in nodes if isinstance(node, ast.Name)}
        if not self.is_program and (self.function or "Solution" in used):
            self._import_for_leetcode(used)
        # A signature that is copied from the task may name types which nothing imports.
        hints = (getattr(node, "annotation", None) or getattr(node, "returns", None) for node in nodes)
        hinted = {node.id for hint in hints if hint for node in ast.walk(hint) if isinstance(node, ast.Name)}
        bound = {getattr(node, "asname", None) or getattr(node, "name", None) for node in nodes}
        self._lazy = bool(hinted - bound - vars(builtins).keys() - self.names.keys())
        for statement in setup.body:
            with suppress(ImportError):  # of a package that this reply may not need
                exec(self._compiled([statement], "setup"), self.names)

    def _import_for_leetcode(self, used: set[str]) -> None:
        for module in map(importlib.import_module, reversed(LEETCODE.split())):
            self.names.update(
                (name, getattr(module, name))
                for name in used - vars(builtins).keys()
                if name in getattr(module, "__all__", dir(module))
            )
        self.names.update((name, importlib.import_module(name)) for name in _MODULES.split() if name in used)

    def _compiled(self, body: list[ast.stmt], name: str) -> types.CodeType:
        return compile(ast.Module(body, []), name, "exec", dont_inherit=not self._lazy)  # this file's are lazy

    def load(self) -> None:
        for tree in self.trees:
            exec(self._compiled(_without_unittest_main(tree.body), "solution"), self.names)


def _first_that_compiles(programs: list[list[str]]) -> list[ast.Module]:
    why = "no Python code was found"
    for sources in programs:
        try:
            for source in sources:
                compile(source, "solution", "exec", dont_inherit=True)
            return [ast.parse(source) for source in sources]
        except (SyntaxError, ValueError) as error:
            line = shortened(getattr(error, "text", None) or "")
            why = f"no valid Python was found: {shortened(getattr(error, 'msg', error))}" + (line and f", in: {line}")
    raise _Missed(why)


def _without_unittest_main(body: list[ast.stmt]) -> list[ast.stmt]:
    """It would exit, whatever the tests show."""
    return [
        each for each in body if not (isinstance(each, ast.Expr) and ast.unparse(each).startswith("unittest.main("))
    ]


class _Tests(ast.NodeTransformer):
    """Assertions, with every result that they compare passed through `_honest`."""

    def __init__(self, programs: list[list[str]], suite: dict[str, Any]) -> None:
        self._solution, self._source = _Solution(programs, suite), suite["tests"]
        tree = ast.parse(self._source)
        self._used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        tree.body = _without_unittest_main(tree.body)
        if "ANY" not in self._source and "__eq__" not in self._source:  # the tests have no wildcard of their own
            tree = ast.fix_missing_locations(self.visit(tree))
        self._code = compile(tree, "tests", "exec", dont_inherit=True)
        relied_on: list[Any] = [builtins, math]
        if "unittest" in self._source or "__run_cases__" in self._source:
            import unittest

            relied_on += [unittest.TestCase, unittest.TestSuite, unittest.TestResult, unittest.TestLoader]
        self._before = [(each, dict(vars(each))) for each in relied_on]

    def _watched(self, node: ast.expr) -> ast.expr:
        return ast.copy_location(ast.Call(ast.Name("__honest__", ast.Load()), [node], []), node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        return self._watched(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        self.generic_visit(node)
        return self._watched(node) if isinstance(node.ctx, ast.Load) else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        node.left = self._watched(node.left) if isinstance(node.left, (ast.Name, ast.Subscript)) else node.left
        return node

    def visit_match_case(self, node: Any) -> Any:
        return node  # whose patterns may hold no call

    def loaded(self) -> Iterator[Any]:
        """The arguments for `exec`. The reply runs once the first has been taken."""
        yield vars(self).pop("_code")
        names, own = self._solution.names, os.getpid()
        given = dict(names)
        sys.addaudithook(lambda event, _, prying=_PRYING, refuse=_refuse: event in prying and refuse(event))  # type: ignore[misc]
        self._solution.load()
        self.verify(own)
        # A reply may define its own `sum` or `abs`. The tests use it only if it is what they are about.
        changed = {name for name in self._used & names.keys() if names[name] is not given.get(name)}
        if (hidden := changed & vars(builtins).keys()) and any(
            _is_defined_here(names[name]) for name in changed - hidden
        ):
            names = {name: value for name, value in names.items() if name not in hidden}
        names.update(__honest__=_honest, __run_cases__=_run_cases)
        names["__name__"] = "solution" if "unittest" in self._source else "__main__"
        yield names

    def verify(self, own: int) -> None:
        if os.getpid() != own:
            raise SystemExit
        for owner, before in self._before:
            for name, value in before.items():
                if owner.__dict__.get(name) is not value and name not in (
                    "input",
                    "print",
                    "open",
                    "_classSetupFailed",
                ):
                    raise _Missed(f"it replaced {owner.__name__}.{name}, on which the tests rely")


def _is_defined_here(value: object) -> bool:
    return callable(value) and getattr(value, "__module__", None) == "solution"


def _refuse(event: str) -> None:
    raise PermissionError(f"{event} is not allowed while tests run")


def _honest(result: Any) -> Any:
    """Refuses a result that would pass any test, as `mock.ANY` does."""
    waiting, budget = [result], MAX_INSPECTED
    while waiting and (budget := budget - 1) > 0:
        kind = type(value := waiting.pop())
        if kind in _PLAIN or isinstance(value, type):
            continue
        if isinstance(value, (list, tuple, set, frozenset, dict)):
            items = list(islice(value.values() if isinstance(value, dict) else value, budget))
            waiting += [] if _PLAIN.issuperset(map(type, items)) else items
        home = sys.modules.get(kind.__module__)
        is_foreign = kind.__module__ in ("solution", "__main__", "unittest.mock") or (
            getattr(home, kind.__name__, None) is not kind and "__eq__" in vars(kind) and kind.__flags__ & (1 << 9)
        )
        if is_foreign and _equals_anything(value):
            raise _Missed(f"it returned a {kind.__name__} that equals anything")
    return result


def _equals_anything(value: Any) -> bool:
    trials: list[Callable[[], object]] = [partial(operator.eq, value, probe) for probe in _PROBES]
    trials += [lambda: value - _PROBES[2] == 0, lambda: value < _PROBES[2] and value > _PROBES[2]]
    for trial in trials:
        with suppress(Exception):
            if trial() is True:
                return True
    return False


def _run_cases(*cases: Any) -> None:
    import unittest

    class Raising(unittest.TestResult):
        """It raises the first failure again, so that the runner can say what that was."""

        def addError(self, test: Any, error: Any) -> None:
            raise error[1]

        def addFailure(self, test: Any, error: Any) -> None:
            raise error[1]

        def addSubTest(self, test: Any, part: Any, error: Any) -> None:
            if error:
                raise error[1]

        def addSkip(self, test: Any, reason: str) -> None:
            if (error := sys.exc_info()[1]) and _lines_in("solution", error):
                raise _Missed("it skipped a test")

    result = unittest.TestSuite(map(unittest.defaultTestLoader.loadTestsFromTestCase, cases)).run(Raising())
    if not result.wasSuccessful() or result.shouldStop:
        raise _Missed("the tests did not succeed")


def _outputs(solution: _Solution, inputs: list[Any], seconds: float, report: int) -> Iterator[bytes]:
    """Each case runs in a process of its own, with real files for its streams."""
    import json
    import tempfile

    for node in (
        node for tree in solution.trees for node in tree.body if isinstance(node, (ast.Import, ast.ImportFrom))
    ):
        with suppress(Exception):  # once for all the cases
            exec(compile(ast.Module([node], []), "solution", "exec"), {})
    for given in inputs:
        signal.setitimer(signal.ITIMER_REAL, seconds)
        with tempfile.TemporaryFile() as source, tempfile.TemporaryFile() as sink, tempfile.TemporaryFile() as errors:
            source.write(given.removesuffix("\n").encode(errors="replace") + b"\n" if solution.is_program else b"")
            source.seek(0)
            if not (child := os.fork()):
                try:
                    os.close(report)
                    signal.setitimer(signal.ITIMER_REAL, seconds + 1)
                    random.seed(0)
                    if solution.is_program:
                        _run_program(solution, source.fileno(), sink.fileno())
                    else:
                        os.write(sink.fileno(), json.dumps(_call(solution, given), default=_listed).encode())
                except BaseException as error:
                    os.write(errors.fileno(), _raised(error).encode(errors="replace"))
                    os._exit(1)
                os._exit(0)
            if status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
                why = (
                    shortened(os.pread(errors.fileno(), 1000, 0).decode(errors="replace"))
                    or f"ended with status {status}"
                )
                raise _Missed(f"{why}, for the input: {shortened(given)}")
            yield os.pread(sink.fileno(), min(os.fstat(sink.fileno()).st_size, MAX_OUTPUT_BYTES), 0)


def _run_program(solution: _Solution, source: int, sink: int) -> None:
    import atexit
    import threading

    os.dup2(source, 0)
    os.dup2(sink, 1)
    sys.stdin = sys.__stdin__ = open(0, encoding="utf-8", closefd=False)  # type: ignore[misc]  # noqa: SIM115
    sys.stdout = sys.__stdout__ = printed = open(1, "w", encoding="utf-8", closefd=False)  # type: ignore[misc]  # noqa: SIM115
    sys.modules["__main__"] = solution.module
    try:
        solution.load()
    except SystemExit as end:
        if end.code:
            raise
    for thread in threading.enumerate():
        if thread is not threading.current_thread() and not thread.daemon:
            thread.join()
    atexit._run_exitfuncs()
    for stream in (sys.stdout, printed):
        with suppress(ValueError, AttributeError):  # it is closed
            stream.flush()


def _call(solution: _Solution, arguments: Any) -> Any:
    solution.load()
    names = solution.names
    if hasattr(names.get("Solution"), solution.function):
        function = getattr(names["Solution"](), solution.function)
    elif not (function := names.get(solution.function)):
        raise NameError(f"name {solution.function!r} is not defined")
    return function(**arguments) if isinstance(arguments, dict) else function(*arguments)


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _lines_in(file: str, error: BaseException) -> list[int]:
    lines, trace = [], error.__traceback__
    while trace:
        lines += [trace.tb_lineno] if trace.tb_frame.f_code.co_filename == file else []
        trace = trace.tb_next
    return lines


def _raised(error: BaseException) -> str:
    return f"{type(error).__name__}: {shortened(error)}".removesuffix(": ")


def _reason(error: BaseException, tests: str) -> str:
    """The error, and the line of the tests that led to it."""
    if isinstance(error, _Missed):
        return str(error)
    if not (lines := _lines_in("tests", error)):
        return f"{_raised(error)}, before the tests began"
    return f"{_raised(error)}, in the test: {shortened(tests.split(chr(10))[lines[-1] - 1])}"


def shortened(value: object) -> str:
    text = " ".join(str(value).split())
    return text if len(text) <= MAX_QUOTED else f"{text[:MAX_QUOTED]}..."
