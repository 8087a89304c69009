"""A config's candidates: what each is sent for a task, and the key that its answer is filed under."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from esel.core.calls import Key, Request
from esel.core.errors import InputError
from esel.core.hashing import digest
from esel.core.inputs.names import canonical_text
from esel.core.inputs.records import Record
from esel.models.config.project import Project
from esel.models.config.prompts import Prompt
from esel.models.roster import Roster


class Rendering:
    """One prompt over all the tasks, shared by the models that use it. It keeps hashes, and renders on demand."""

    def __init__(self, prompt: Prompt, tasks: Sequence[Record]) -> None:
        self._prompt, self._tasks = prompt, tasks
        self.keys: list[str] = []
        self.lengths: list[int] = []
        self.gists: list[int] = []  # equal, in this process, for requests that differ at most in their spacing
        for column in range(len(tasks)):
            request = self.request(column, {})
            messages, tools = request.messages, request.sampling.get("tools")
            asked = [messages, tools] if tools else messages
            settings = prompt.settings(tasks[column])
            self.keys.append(digest({"asked": asked, "settings": settings} if settings else asked))
            self.lengths.append(len(str(messages)))
            self.gists.append(hash((*map(_gist, messages), str(tools))))

    @cached_property
    def identity(self) -> str:
        return digest(self.keys)

    def in_order(self, places: Sequence[int]) -> "Rendering":
        """For the tasks at these places."""
        ordered = Rendering(self._prompt, ())
        for name in ("_tasks", "keys", "lengths"):
            setattr(ordered, name, list(map(getattr(self, name).__getitem__, places)))
        return ordered

    @cached_property
    def columns(self) -> dict[str, list[int]]:
        """The tasks that have each key. It is large, and only stored answers need it."""
        columns: dict[str, list[int]] = {}
        for column, key in enumerate(self.keys):
            columns.setdefault(key, []).append(column)
        return columns

    def request(self, column: int, sampling: dict[str, Any]) -> Request:
        return self._prompt.request(self._tasks[column], sampling)


def _gist(message: dict[str, Any]) -> str:
    content = message.get("content")
    return canonical_text(content) if isinstance(content, str) and len(message) == 2 else str(message)


class Renderings:
    """Owns each of a project's prompts over its tasks, in the order of their files."""

    def __init__(self, project: Project) -> None:
        self._project, self._tasks = project, [task.record for task in project.tasks.values()]
        self._made: dict[Prompt, Rendering] = {}

    def of(self, candidate: str) -> Rendering:
        if (prompt := self._project.prompt_of(candidate)) not in self._made:
            prompt.check_fields(self._tasks)
            self._made[prompt] = Rendering(prompt, self._tasks)
        return self._made[prompt]

    def texts(self) -> list[str | None]:
        """For each task, what is equal for those that every prompt puts in the same words."""
        for name in self._project.pairings:
            with suppress(InputError):  # the workload reports it, unless that candidate is excluded
                self.of(name)
        texts = zip(*(each.gists for each in self._made.values()), strict=True)
        return list(map(str, texts)) or [None] * len(self._tasks)


@dataclass(frozen=True)
class Candidate:
    model: str
    sampling: dict[str, Any]
    source: str
    rendering: Rendering

    def key(self, column: int) -> Key:
        return Key(self.source, self.rendering.keys[column])

    def request(self, column: int) -> Request:
        request = self.rendering.request(column, self.sampling)
        return Request(request.messages, request.sampling, needs_whole_reply=True)


class Candidates:
    """Owns the candidates in the order of their rows."""

    def __init__(self, roster: Roster, renderings: Mapping[str, Rendering], places: Sequence[int]) -> None:
        """`renderings` is by candidate, and `places` has each column's place in the task files."""
        ordered = {each: each.in_order(places) for each in set(renderings.values())}
        self._candidates: list[Candidate] = []
        self.sources: defaultdict[str, list[int]] = defaultdict(list)  # the rows of each
        for row, (name, rendering) in enumerate(renderings.items()):
            model, sampling, _, source = roster.callers[name]
            self._candidates.append(Candidate(model, sampling, source, ordered[rendering]))
            self.sources[source].append(row)

    def __getitem__(self, row: int) -> Candidate:
        return self._candidates[row]

    def __iter__(self) -> Iterator[Candidate]:
        return iter(self._candidates)

    def cells_of(self, key: Key) -> Iterator[tuple[int, int]]:
        """The (row, column) of each request that has this key."""
        for row in self.sources.get(key.source, ()):
            for column in self[row].rendering.columns.get(key.input, ()):
                yield row, column
