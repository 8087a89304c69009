"""Where a served cascade gets a reply's signal: the config's `checker` or `confidence`, or what `--checker` names."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from esel.core.calls import Answer
from esel.core.errors import EselError, InputError, describe
from esel.core.inputs.records import Record
from esel.models.config.project import Setup
from esel.models.graders.builtin import Rule
from esel.models.graders.code import Code
from esel.models.graders.custom import Custom
from esel.models.processes import CallFailed, CallRaised
from esel.models.signals import Checker, can_stop, confidence_of


class CheckerFlags(NamedTuple):
    function: str | None = None
    concurrency: int | None = None
    timeout: float | None = None

    def names(self, config: object) -> bool:
        """Whether `--checker` names this grader or checker."""
        return self.function == (config.function if isinstance(config, Custom) else isinstance(config, Code) and "code")


class SignalReader:
    """Owns the checker and its child processes, if there is one. Otherwise a signal is a confidence."""

    def __init__(self, setup: Setup, flags: CheckerFlags) -> None:
        self._config, place = setup.config, setup.file.place("checker")
        config = self._config.checker
        if flags.function and not flags.names(config):
            setup, config, place = *_named(setup, flags.function, flags.names(self._config.grader)), "--checker"
        limits = {key: value for key, value in zip(flags._fields[1:], flags[1:], strict=True) if value}
        self.checker = None
        if isinstance(config, Rule | Custom):
            self.checker = Checker(config.model_copy(update=limits), setup, (), place)
            self.checker.check()

    def require(self, task: Record) -> None:
        """Raises InputError if the task lacks what the checker needs, such as its tests."""
        if self.checker:
            self.checker.on(task)

    async def of(self, task: Record, answer: Answer, failed: Callable[[str, str], None]) -> float | None:
        """`failed` is told what a client may know of a checker's failure, and then what the log may."""
        if not can_stop(self._config, answer):
            return None
        if not self.checker:
            return confidence_of(answer)
        try:
            return await self.checker.on(task).score(0, answer)
        except CallRaised as error:  # its text may tell of the tests, or of this machine
            failed("raised an exception", str(error))
        except (CallFailed, EselError, TimeoutError, ValueError, RecursionError) as error:
            failed(str(error) if isinstance(error, CallFailed) else "failed", describe(error))
        return 0

    def close(self) -> None:
        if self.checker:
            self.checker.close()


def _named(setup: Setup, name: str, is_grader: bool) -> tuple[Setup, Code | Custom]:
    """A module is looked for in the working folder, and then beside the config."""
    grader = setup.config.grader
    module, _, function = name.partition(":")
    if name != "code" and not (module and function):
        raise InputError("--checker: write `code`, or module:function, such as my_checks:passes_tests.")
    file, setup = f"{module.removesuffix('.py').replace('.', '/')}.py", copy.copy(setup)
    if Path(file).exists() or not (setup.folder / file).exists():
        setup.folder = Path.cwd()
    if is_grader and isinstance(grader, Code | Custom):
        return setup, grader
    marker = getattr(grader, "marker", None)
    return setup, Code(type="code") if name == "code" else Custom(type="python", function=name, marker=marker)
