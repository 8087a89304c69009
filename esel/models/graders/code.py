"""The `code` grader: runs a reply's Python against its task's tests, in a confined child process."""

import json
import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal

from esel.core.errors import InputError
from esel.core.inputs.records import Record, as_text, unpacked
from esel.core.outcomes import Miss
from esel.core.settings import Count, Names
from esel.models.graders.builtin import Rule
from esel.models.graders.code_blocks import defined_in, definitions, whole_programs
from esel.models.graders.code_cases import same_output, same_value
from esel.models.graders.code_runner import GAVE, MAX_OUTPUT_BYTES, TIMED_OUT, shortened
from esel.models.graders.code_tests import Suite, idle_reply, parsed, suite_of
from esel.models.graders.confinement import WAYS, Way, unconfined
from esel.models.graders.custom import TimeLimit
from esel.models.processes import POLL_SECONDS, CallRaised, Child, ending

START_SECONDS = 60  # for the command to start Python
SOLUTION_FIELDS = ("canonical_solution", "reference_solution", "solution", "completion", "code", "solutions")


class Code(Rule):
    version = 1
    type: Literal["code"]
    gold: None = None
    tests: Names = ()  # by default, the first of the usual fields that a task has
    prompt: str = "prompt"
    entry_point: str = "entry_point"
    solution: str | None = None  # the field with a right answer, on which the grader is tried
    memory_mb: Count = 2048
    command: Names = ()
    confine: bool = True  # unless there is a `command`, which must see to that
    concurrency: Count | None = None
    timeout: TimeLimit = 10

    def targets(self, task: Record) -> list[Suite]:
        return [suite_of(task, self.tests, self.prompt, self.entry_point)]

    def right_reply(self, task: Record) -> str | None:
        """A field with a usual name counts only if it holds Python, since it may be an essay or another language."""
        if self.solution:
            return as_text(task.require(self.solution, "the grader's solution"))
        (suite,) = self.targets(task)
        for code in (unpacked(task.get(name)) for name in SOLUTION_FIELDS):
            code = code[0] if isinstance(code, list) and code else code
            if not isinstance(code, str) or not code.strip():
                continue
            if suite.begun and code[0].isspace() and parsed(suite.begun + code):
                return f"````python\n{suite.begun}{code}\n````"
            if parsed(code) and (defined_in(code) or (suite.cases and "(" in code)):
                return f"````python\n{code}\n````"
        return None

    def wrong_reply(self, task: Record) -> str:
        return idle_reply(self.targets(task)[0])


class _Report:
    """Reads the runner's lines as they come. `verdict` is set once they settle it."""

    def __init__(self, suite: Suite) -> None:
        self.marker, self.unread = secrets.token_hex(8), bytearray()
        self.token: str | None = None  # which is known once Python has started
        self.verdict: Literal[True] | Miss | None = None
        self._suite, self._passed = suite, 0

    def read(self, data: bytes) -> bool:
        """Returns whether the runner has got further."""
        self.unread += data
        if len(self.unread) > 3 * MAX_OUTPUT_BYTES:
            self.verdict = self.verdict or Miss("it printed too much")
        if b"\n" not in data:
            return False
        if self.token is None and (start := self.unread.find(self.marker.encode())) < 0:
            return False
        *lines, self.unread = self.unread[start if self.token is None else 0 :].split(b"\n")
        for line in (line.decode(errors="replace").rstrip() for line in lines):
            if self.token is None:
                self.token = line.removeprefix(self.marker)
            elif self.verdict is None:
                self.verdict = self._judged(line)
        return True

    def _judged(self, line: str) -> Literal[True] | Miss | None:
        cases = self._suite.cases
        if not (cases and line.startswith(GAVE)):
            return True if line == self.token and not cases else Miss(line[:1000] or "it wrote to the runner's stream")
        case, output = cases[self._passed], ""
        with suppress(ValueError, RecursionError):
            output = bytes.fromhex(line.removeprefix(GAVE)).decode(errors="replace")
            given, same = (json.loads(output), same_value) if self._suite.function else (output, same_output)
            if any(same(given, right) for right in case.right):
                self._passed += 1
                return True if self._passed == len(cases) else None
        gave, right = shortened(output) or "nothing", shortened(as_text(case.right[0]))
        return Miss(f"gave {gave} and not {right}, for the input: {shortened(case.given)}")


class CodeRunner:
    """A slot that starts a process for each reply."""

    def __init__(self, config: Code, place: str, way: Way | None = None) -> None:
        self._config, self._place, self._way, self._closed = config, place, way, False
        self._runner = Path(__file__).with_name("code_runner.py").read_text()

    def check(self) -> None:
        """Raises InputError if no reply could be run on this machine."""
        try:
            self.call("pass", [Suite()])
        except CallRaised as error:
            raise InputError(f"{self._place}: it {error}.") from None

    def call(self, *arguments: Any) -> Literal[True] | Miss:
        (reply, (suite,)), config = arguments, self._config
        is_program = suite.cases and not suite.function
        programs = whole_programs(reply) if is_program else definitions(reply, set(suite.wanted), suite.begun)
        shown = {"tests": suite.tests, "setup": suite.setup, "function": suite.function}
        shown["inputs"] = [case.given for case in suite.cases]
        report = _Report(suite)
        given = (programs, shown, config.memory_mb << 20, config.timeout, report.marker)
        ours, theirs = os.pipe()  # of which a reply can neither read nor take back a line
        os.set_blocking(ours, False)
        with (
            open(ours, "rb", buffering=0) as output,
            open(theirs, "wb"),
            _new_folder() as folder,
            tempfile.TemporaryFile() as program,
            (self._way or self._chosen_way())(Path(folder)) as start,
        ):
            program.write(f"{self._runner}\n{start.prelude}\ninf, nan = math.inf, math.nan\nrun(*{given!a})\n".encode())
            program.seek(0)
            streams = {"stdin": program, "stdout": theirs, "stderr": theirs, "pass_fds": start.descriptors}
            child = self._start(start.command, folder, **streams)
            try:
                deadline = time.monotonic() + START_SECONDS
                while report.verdict is None and not self._closed:
                    status, late = child.process.poll(), time.monotonic() > deadline
                    if report.read(data := output.read(1 << 20) or b""):
                        deadline = time.monotonic() + config.timeout
                    elif late or (status is not None and not data):
                        break
                    elif not data:
                        (start.attend or time.sleep)(POLL_SECONDS / 25)
                timed_out = child.process.poll() in (None, TIMED_OUT)
            finally:
                child.kill()
        if self._closed or report.token is None:
            why = " ".join(report.unread.decode(errors="replace").split())[-200:] or ending(child.process.returncode)
            raise CallRaised(f"could not start Python: {why}")
        if report.verdict is None and timed_out:
            return Miss(f"timed out after {config.timeout:g} s")
        return report.verdict or Miss(f"{ending(child.process.returncode)} before the tests ended")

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
        trial = [Suite("import decimal, hashlib, json, zlib")]
        verdict = CodeRunner(Code(type="code"), "grader", way).call("pass", trial)
    except (OSError, CallRaised) as error:
        return str(error)
    return verdict.reason if isinstance(verdict, Miss) else None
