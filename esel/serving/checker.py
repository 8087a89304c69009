"""The checker that `--checker` names: a function of the user's, or the request's own tests."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

from esel.core.errors import InputError
from esel.core.inputs.functions import load_function
from esel.core.inputs.records import Record
from esel.core.outcomes import Miss, as_score
from esel.models.config.project import Setup
from esel.models.graders.code import Code, CodeRunner
from esel.models.graders.custom import Custom
from esel.models.graders.pool import Pool, cores
from esel.models.processes import FunctionProcess, NamedFunction

CHECKER_SECONDS = 60


class CheckerFlags(NamedTuple):
    function: str
    concurrency: int | None = None
    timeout: float | None = None


class ServedChecker:
    """Owns the checker's child processes."""

    def __init__(self, setup: Setup, flags: CheckerFlags) -> None:
        grader = setup.config.grader
        self._code: Code | None = None
        if flags.function == "code":
            code = grader if isinstance(grader, Code) else Code(type="code")
            self._code = code = code.model_copy(update={"timeout": flags.timeout or code.timeout})
            CodeRunner(code, "--checker").check()
            self._pool = Pool(partial(CodeRunner, code, "--checker"), flags.concurrency or code.concurrency or cores())
        else:
            same = grader if isinstance(grader, Custom) and grader.function == flags.function else None
            timeout = flags.timeout or (same and same.timeout) or CHECKER_SECONDS
            concurrency = flags.concurrency or (same.concurrency if same else 1)
            self._pool = Pool(partial(FunctionProcess, _function(flags.function, setup), timeout), concurrency)

    def about(self, task: Record) -> object:
        """What it is told of a task. Raises InputError if the task lacks that."""
        return self._code.targets(task) if self._code else task.fields

    async def score(self, text: str, task: Record) -> float:
        verdict = await self._pool.call(text, self.about(task))
        return 0 if isinstance(verdict, Miss) else as_score(verdict) or 0

    def close(self) -> None:
        self._pool.close()


def _function(name: str, setup: Setup) -> NamedFunction:
    module, _, attribute = name.partition(":")
    if not (module and attribute):
        raise InputError("--checker: write `code`, or module:function, such as my_checks:passes_tests.")
    file = f"{module.removesuffix('.py').replace('.', '/')}.py"
    folder = setup.folder if (setup.folder / file).exists() and not Path(file).exists() else Path.cwd()
    return NamedFunction(name, folder, "--checker", load_function(name, folder, "--checker")[1])
