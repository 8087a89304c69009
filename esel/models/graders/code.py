"""The `code` grader: runs a reply's Python against its task's tests, in a confined child process."""

import ast
import os
import secrets
import shutil
import tempfile
import textwrap
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal

import regex

from esel.core.errors import InputError
from esel.core.inputs.records import Record, is_blank, unpacked
from esel.core.outcomes import Miss
from esel.core.settings import Count, Names
from esel.models.graders.builtin import Rule
from esel.models.graders.code_runner import TIMED_OUT
from esel.models.graders.confinement import WAYS, Way, unconfined
from esel.models.graders.custom import TimeLimit
from esel.models.processes import POLL_SECONDS, CallRaised, Child, ending

START_SECONDS = 60  # for the command to start Python
SETUP_FIELDS = ("test_imports", "test_setup_code")
_BLOCK = regex.compile(
    r"^[ \t]*+```[ \t]*+(?P<language>[\w+-]*+)[^\n]*+\n(?P<code>.*?)(?:```[ \t]*+$|\Z)", regex.M | regex.S
)
_TAGGED = regex.compile(r"\[(?:PYTHON|BEGIN)\](.*?)(?:\[(?:/PYTHON|DONE)\]|\Z)", regex.S)
_DEFINED = regex.compile(r"^(?:async def|def|class) (\w+)", regex.M)


class Code(Rule):
    type: Literal["code"]
    gold: None = None
    tests: str | None = None  # by default `test`, or else `test_list`
    prompt: str = "prompt"
    entry_point: str = "entry_point"
    memory_mb: Count = 2048
    command: Names = ()
    confine: bool = True  # unless there is a `command`, which must see to that
    concurrency: Count | None = None
    timeout: TimeLimit = 10

    def targets(self, task: Record) -> list[Any]:
        field = self.tests or ("test_list" if is_blank(task.get("test")) and task.get("test_list") else "test")
        tests, entry_point = _lines(task.require(field, "the grader's tests")), task.get(self.entry_point) or ""
        if regex.search(r"^def check\(", tests, regex.M) and not regex.search(r"^check\(", tests, regex.M):
            entry_point = task.require(self.entry_point, "the function that the tests' check() is given")
            tests += f"\ncheck({entry_point})"
        tests = "\n".join([*(_lines(task.get(name) or "") for name in SETUP_FIELDS), tests])
        try:
            compile(tests, "tests", "exec")
        except (SyntaxError, ValueError) as error:
            raise InputError(f"{task.place}: the tests in {field!r} are not Python ({error}).") from None
        tests = "\n".join([tests, *_calls_of_tests(tests, f"{task.place}: in {field!r}")])
        # The prompt is a part of the program only where it begins the function.
        prompt = str(task.get(self.prompt) or "")
        return [{"prompt": prompt if entry_point in _DEFINED.findall(prompt) else "", "tests": tests}]


# It raises the first failure again, so that the runner can say what that was.
_UNITTEST = """import unittest
class _Raising(unittest.TestResult):
    def addError(self, test, error): raise error[1]
    addFailure = addError
_cases = [each for each in list(globals().values()) if isinstance(each, type) and issubclass(each, unittest.TestCase)]
_suite = unittest.TestSuite(map(unittest.defaultTestLoader.loadTestsFromTestCase, _cases))
assert _suite.run(_Raising()).wasSuccessful()"""


def _calls_of_tests(tests: str, place: str) -> Iterator[str]:
    """The statements that run the tests which are only defined. Every reply would pass a test that is never run."""
    tree = ast.parse(tests)
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
    has_cases = any(ast.unparse(base).endswith("TestCase") for node in classes for base in node.bases)
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) and node.name.startswith("test"):
            needs_pytest = bool(node.args.args) and node.name not in used
            if not node.args.args and not regex.search(rf"^{node.name}\(", tests, regex.M):
                is_async = isinstance(node, ast.AsyncFunctionDef)
                yield f"import asyncio; asyncio.run({node.name}())" if is_async else f"{node.name}()"
        elif isinstance(node, ast.ClassDef):
            has_tests = any(getattr(member, "name", "").startswith("test") for member in node.body)
            needs_pytest = has_tests and not node.bases and node.name not in used
        else:
            continue
        if needs_pytest:
            raise InputError(
                f"{place}, nothing would run {node.name}, since esel does not use pytest. Write test functions "
                "that take no arguments, unittest cases or plain assertions."
            )
    if has_cases:
        yield _UNITTEST


def _lines(value: Any) -> str:
    return "\n".join(map(str, listed)) if isinstance(listed := unpacked(value), list) else str(value)


def programs(reply: str, prompt: str, tests: str) -> list[list[str]]:
    """The ways to read a reply, each as sources to run in turn. The first that compiles is the answer."""
    blocks = [
        found["code"]
        for found in _BLOCK.finditer(reply)
        if found["language"].lower().startswith("py") or not found["language"]
    ]
    blocks = [block for block in blocks if block.strip()] or _TAGGED.findall(reply) or [reply.partition("```")[0]]
    if not any(map(str.strip, blocks)):
        return []
    called = set(regex.findall(r"\w+", tests)) - set(_DEFINED.findall(tests))
    if prompt:
        called = set(_DEFINED.findall(prompt)[-1:])
    defining = [at for at, block in enumerate(blocks) if called & set(_DEFINED.findall(textwrap.dedent(block)))]
    if defining:
        *earlier, code = map(textwrap.dedent, blocks[: defining[-1] + 1])
        helpers = [block for block in earlier if regex.match(r"\s*(?:import|from|def|class) ", block)]
        from_code = (
            code[found.start() :]
            if (found := regex.search(r"^(?:import|from \S+ import|def|class) ", code, regex.M))
            else code
        )
        return [[prompt, *helpers, code], [prompt, code], [code], [prompt, from_code]]
    if not prompt:
        return [[textwrap.dedent(blocks[0])]]
    # A body. Its first line may have lost its indentation, and a base model may run on past its end.
    body = blocks[0].strip("\n")
    bodies = [body if body[:1].isspace() else f"    {body}", textwrap.indent(body, "    ")]
    bodies.append(regex.split(r"\n(?=\S)", bodies[0], maxsplit=1)[0])
    return [[f"{prompt.rstrip()}\n{each}"] for each in bodies]


class CodeRunner:
    """A slot that starts a process for each reply."""

    def __init__(self, config: Code, place: str, way: Way | None = None) -> None:
        self._config, self._place, self._way, self._closed = config, place, way, False
        self._runner = Path(__file__).with_name("code_runner.py").read_text()

    def check(self) -> None:
        """Raises InputError if no reply could be run on this machine."""
        try:
            self.call("pass", [{"prompt": "", "tests": ""}])
        except CallRaised as error:
            raise InputError(f"{self._place}: it {error}.") from None

    def call(self, *arguments: Any) -> Literal[True] | Miss:
        (reply, (target,)), config = arguments, self._config
        started, passed = secrets.token_hex(8), secrets.token_hex(8)
        given = (programs(reply, **target), target["tests"], config.memory_mb << 20, config.timeout, started, passed)
        with (
            _new_folder() as folder,
            tempfile.TemporaryFile() as program,
            tempfile.TemporaryFile() as output,
            (self._way or self._chosen_way())(Path(folder)) as start,
        ):
            program.write(f"{self._runner}\n{start.prelude}\nrun(*{given!a})\n".encode())
            program.seek(0)
            streams = {"stdin": program, "stdout": output, "stderr": output, "pass_fds": start.descriptors}
            child = self._start(start.command, folder, **streams)

            def said() -> str:
                return os.pread(output.fileno(), 1 << 16, 0).decode(errors="replace")

            try:
                deadline, running = time.monotonic() + START_SECONDS, False
                while child.process.poll() is None and time.monotonic() < deadline and not self._closed:
                    if not running and (running := started in said()):
                        deadline = time.monotonic() + config.timeout
                    (start.attend or time.sleep)(POLL_SECONDS / 25)
                timed_out = child.process.poll() in (None, TIMED_OUT)
            finally:
                child.kill()
            if self._closed or started not in said():
                why = " ".join(said().split())[-200:] or ending(child.process.returncode)
                raise CallRaised(f"could not start Python: {why}")
            if passed in said():
                return True
            if timed_out:
                return Miss(f"timed out after {config.timeout:g} s")
            raised = said().partition(started)[2].partition("\n")[0]
            return Miss(raised or f"{ending(child.process.returncode)} before the tests ended")

    def _chosen_way(self) -> Way:
        if self._config.command or not self._config.confine:
            return unconfined(self._config.command)
        for way in WAYS.values():
            if not _lack(way):
                return way
        lacks = "; ".join(f"{name}: {_lack(way)}" for name, way in WAYS.items())
        raise InputError(
            f"{self._place}: nothing on this machine can confine the replies' code ({lacks}). Give the code grader a "
            "`command` that starts a sandbox, such as Docker. Or write `confine: false`, which lets a reply read and "
            "delete your files and use the network. See docs/graders.md."
        )

    def _start(self, command: Sequence[str], folder: str, **streams: Any) -> Child:
        environment = {"PATH": os.environ.get("PATH", os.defpath), "HOME": folder, "TMPDIR": folder}
        environment |= {"PYTHONHASHSEED": "0", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        environment |= {name: os.environ[name] for name in ["LD_LIBRARY_PATH"] if name in os.environ}
        try:
            return Child(command, cwd=folder, env=environment, **streams)
        except (FileNotFoundError, PermissionError) as error:
            raise InputError(f"{self._place}.command: cannot run {command[0]} ({error.strerror}).") from None

    def close(self) -> None:
        self._closed = True


@contextmanager
def _new_folder() -> Iterator[str]:
    """Before Python 3.11.8, removing a `TemporaryDirectory` could change the mode of a file that it has a link to."""
    folder = tempfile.mkdtemp(prefix="esel-code-")
    try:
        yield folder
    finally:
        with suppress(OSError, RecursionError):
            os.chmod(folder, 0o700)
            for parent, names, _ in os.walk(folder):
                for path in (os.path.join(parent, name) for name in names):
                    if not os.path.islink(path):
                        os.chmod(path, 0o700)
            shutil.rmtree(folder, ignore_errors=True)


@cache
def _lack(way: Way) -> str | None:
    """Why a right reply does not pass when it is confined in this way, if it does not."""
    try:
        trial = [{"prompt": "", "tests": "import decimal, hashlib, json, zlib"}]
        verdict = CodeRunner(Code(type="code"), "grader", way).call("pass", trial)
    except (OSError, CallRaised) as error:
        return str(error)
    return verdict.reason if isinstance(verdict, Miss) else None
