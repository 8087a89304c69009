"""A grader bound to its tasks. Building one checks every task, so that no fault waits until money is spent."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from esel.core.calls import Answer
from esel.core.errors import InputError
from esel.core.hashing import digest
from esel.core.inputs.functions import load_function
from esel.core.inputs.records import Record
from esel.core.inputs.templates import Template
from esel.core.outcomes import Grade, Miss, Verdict, as_grade, as_score
from esel.models.graders.ballots import answer_ballot, graded_part
from esel.models.graders.builtin import Rule
from esel.models.graders.code import Code, CodeRunner
from esel.models.graders.custom import Custom
from esel.models.graders.mathematics import Math
from esel.models.graders.pool import Pool, Slot, cores
from esel.models.graders.proof import prove
from esel.models.graders.text import final_answer, has_channels
from esel.models.processes import CallRaised, FunctionProcess, NamedFunction

MATH_CHECK = "esel.models.graders.math_check:equals_any"
SlotOpener = Callable[[], Slot]


class Grader:
    """Tasks are given by their position in `tasks`. It can be pickled: child processes start at the first grade."""

    def __init__(
        self,
        config: Rule | Custom,
        tasks: Sequence[Record],
        variables: Mapping[str, Any],
        folder: Path,
        place: str,
    ) -> None:
        config = config.fitted(tasks) if isinstance(config, Rule) else config
        self._config, self._tasks, self._place = config, tasks, place
        self.name = config.function if isinstance(config, Custom) else config.model_dump()["type"]
        self.runs_code = isinstance(config, Code)
        marker = Template(config.marker, f"{place}.marker", variables) if config.marker else None
        self._markers = [marker.render(task) if marker else "" for task in tasks]
        self._pool: Pool | None = None
        self.open_slot: SlotOpener | None = None  # where it runs in child processes; a cluster may wrap it
        self.function: NamedFunction | None = None  # the user's own
        limits = []
        if isinstance(config, Custom):
            source = load_function(config.function, folder, place)[1]
            self.function = NamedFunction(config.function, folder, place, source)
            self.open_slot = partial(FunctionProcess, self.function, config.timeout)
            self._rule = digest([config.model_dump(exclude={"concurrency", "timeout"}), source])
            self._targets: list[Any] = [digest(task.fields) for task in tasks]
            limits = [config.timeout] if config.timeout else []  # which changes no verdict, only which are unknown
        else:
            if isinstance(config, Math):
                self.open_slot = partial(FunctionProcess, NamedFunction(MATH_CHECK, folder, place), config.timeout)
            elif isinstance(config, Code):
                self.open_slot = partial(CodeRunner, config, place)
            version = {"version": config.version} if config.version else {}
            self._rule = digest(config.model_dump(exclude_defaults=True, exclude={"concurrency", "prove"}) | version)
            self._targets = [config.targets(task) for task in tasks]
        self.concurrency: int = getattr(config, "concurrency", 1) or cores()
        self.identity = digest([self._rule, self._markers, self._targets, *limits])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None}

    def check(self) -> None:
        """Raises InputError if it could grade nothing on this machine, or misgrades replies whose grades are known."""
        if isinstance(self._config, Code):
            CodeRunner(self._config, self._place).check()
        if isinstance(self._config, Rule) and self._config.prove:
            with closing(self):
                prove(self._config, self._tasks, self._markers, self.grade, self._place)

    def key(self, task: int, reply: str | None) -> str | None:
        """Where to file the verdict. Only those of child processes are filed, since they may be slow or unsteady."""
        if self.open_slot is None:
            return None
        channels = [final_answer(reply)] if has_channels(reply) else []  # which an earlier release gave it to read
        return digest([self._rule, self._markers[task], self._targets[task], reply, *channels])

    def ballot(self, task: int, reply: Answer | str | None, *, has_tools: bool = False) -> str | None:
        answer = reply if isinstance(reply, Answer) else Answer(reply)
        return answer_ballot(self._config, answer, self._markers[task], has_tools=has_tools)

    async def grade(self, task: int, reply: str | None, started: Callable[[], object] = lambda: None) -> Grade:
        """Raises CallFailed if it gives no result. `started` hears when a child process takes the answer up."""
        config, answer = self._config, graded_part(reply, self._markers[task])
        try:
            extracted: Any = answer if not answer or isinstance(config, Custom | Code) else config.extract(answer)
        except TimeoutError:
            raise CallRaised("took too long to match its pattern") from None
        if extracted is None:
            return Verdict.UNPARSED
        if self.open_slot is None:
            assert isinstance(config, Rule)
            returned = any(config.matches(extracted, target) for target in self._targets[task])
        else:
            self._pool = self._pool or Pool(self.open_slot, self.concurrency)
            about = self._tasks[task].fields if isinstance(config, Custom) else self._targets[task]
            returned = await self._pool.call(extracted, about, started=started)
        try:
            return returned if isinstance(returned, Miss) else as_grade(as_score(returned))
        except ValueError as error:
            raise InputError(f"{self._place}: {self.name} {error}.") from None

    def close(self) -> None:
        """End its child processes."""
        if self._pool:
            self._pool.close()
            self._pool = None
