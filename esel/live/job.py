"""A config and its files, read and checked in full: the oracle of a live run."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from json import dumps
from pathlib import Path
from typing import Any

from esel.backends import Request
from esel.errors import InputError, suggest
from esel.graders.grader import Grader
from esel.hashing import digest
from esel.inputs.config import Config, ModelConfig, PromptConfig, parse_config
from esel.inputs.prompts import Messages, Prompt
from esel.inputs.records import Record
from esel.inputs.tasks import read_known, read_tasks
from esel.inputs.templates import Template
from esel.inputs.yaml_file import YamlFile
from esel.live.calls import Answer
from esel.live.ledger import Key
from esel.live.oracle import Cell, Oracle, Verdict
from esel.problem import arrange

# For each candidate: its model's name, its prompt, and where that prompt is written.
Pool = dict[str, tuple[str, PromptConfig, str]]


class Rendering:
    """One prompt over all the tasks, shared by the models that use it."""

    def __init__(self, prompt: Prompt, tasks: list[Record], merge_system: bool) -> None:
        self.messages: list[Messages] = [prompt.render(task, merge_system=merge_system) for task in tasks]
        self.keys = [digest(messages) for messages in self.messages]
        self.identity = digest(self.keys)
        self.columns: dict[str, list[int]] = {}
        for column, key in enumerate(self.keys):
            self.columns.setdefault(key, []).append(column)


@dataclass(frozen=True)
class Candidate:
    model: str
    sampling: dict[str, Any]
    description: dict[str, object]
    source: str
    rendering: Rendering


class Job(Oracle):
    def __init__(self, path: Path, overrides: dict[str, object]) -> None:
        file = YamlFile(path)
        config = self.config = parse_config(file, overrides)
        self.folder = path.parent.resolve()
        variables = YamlFile(path.parent / config.vars).data if isinstance(config.vars, str) else config.vars or {}
        parts = {
            part: Template(name, file.place("fields", part), variables) if name and "{{" in name else name
            for part, name in config.fields
        }
        tasks = {task.label.id: task for task in read_tasks([path.parent / name for name in config.tasks], parts)}
        pool = _pool(config, file)
        try:
            self.problem = arrange(list(pool), [task.label for task in tasks.values()], config)
        except InputError as error:
            key, _, text = str(error).partition(":")
            raise InputError(f"{file.place(key)}:{text}") from None
        try:
            self._bind([tasks[label.id].record for label in self.problem.tasks], pool, variables, file)
        except InputError:
            self._bind([task.record for task in tasks.values()], pool, variables, file)  # names the file's first fault
            raise
        used = {candidate.model for candidate in self._candidates}
        self.models: dict[str, ModelConfig] = {name: model for name, model in config.models.items() if name in used}
        self.places = {name: file.place("models", name) for name in self.models}
        self.notes: list[str] = []
        self._imported = self._place_known(read_known([path.parent / name for name in config.known]), file)

    def _bind(self, records: list[Record], pool: Pool, variables: Mapping[str, Any], file: YamlFile) -> None:
        """Render every prompt, and prepare the grader, for these tasks."""
        config = self.config
        renderings: dict[tuple[str, bool], Rendering] = {}
        self._candidates: list[Candidate] = []
        self._rows: defaultdict[str, list[int]] = defaultdict(list)
        for row, name in enumerate(self.problem.candidates):
            model_name, prompt, place = pool[name]
            model = config.models[model_name]
            variant = (place, model.system_prompt == "merge")
            if variant not in renderings:
                renderings[variant] = Rendering(Prompt(prompt, place, variables), records, variant[1])
            sampling = _merge(config.sampling, model.sampling, prompt.sampling)
            description = {key: value for key, value in model.identity().items() if value} | {"sampling": sampling}
            source = digest(description)
            self._candidates.append(Candidate(model_name, sampling, description, source, renderings[variant]))
            self._rows[source].append(row)
        self._grader = Grader(config.grader, records, variables, self.folder, file.place("grader"))
        self.grader_identity = digest([self._grader.identity, config.on_truncation])

    def _place_known(self, known: Mapping[tuple[str, str], Answer], file: YamlFile) -> dict[Cell, Answer]:
        rows = {name: row for row, name in enumerate(self.problem.candidates)}
        columns = {task.id: column for column, task in enumerate(self.problem.tasks)}
        placed = {(rows[c], columns[t]): answer for (c, t), answer in known.items() if c in rows and t in columns}
        if len(placed) < len(known):
            candidate, task = next((c, t) for c, t in known if c not in rows or t not in columns)
            stranger = f"the task {task!r}" if candidate in rows else f"the candidate {candidate!r}"
            if not placed:
                choices = suggest(task, columns) if candidate in rows else suggest(candidate, rows)
                raise InputError(f"{file.place('known')}: no row fits this run, which lacks {stranger}. {choices}")
            self.notes.append(f"{len(known) - len(placed):,} known rows are not for this run, such as {stranger}.")
        return dict(sorted(placed.items()))

    def key(self, cell: Cell) -> Key:
        candidate = self._candidates[cell[0]]
        return Key(candidate.source, candidate.rendering.keys[cell[1]])

    def cells(self, key: Key) -> Iterable[Cell]:
        for row in self._rows[key.source]:
            for column in self._candidates[row].rendering.columns.get(key.input, ()):
                yield row, column

    def sources(self) -> Mapping[str, str]:
        return {candidate.source: dumps(candidate.description) for candidate in self._candidates}

    def lane(self, row: int) -> str:
        return self._candidates[row].model

    def request(self, cell: Cell) -> Request:
        candidate = self._candidates[cell[0]]
        return Request(candidate.rendering.messages[cell[1]], candidate.sampling)

    async def grade(self, cell: Cell, answer: Answer) -> Verdict:
        if answer.score is not None:
            return await super().grade(cell, answer)
        if self._ruled_out(answer):
            return Verdict.WRONG if self.config.on_truncation == "miss" else Verdict.UNDECIDED
        return await self._grader.grade(cell[1], answer.text)

    def grade_key(self, cell: Cell, answer: Answer) -> str | None:
        graded = answer.score is None and not self._ruled_out(answer)
        return self._grader.key(cell[1], answer.text) if graded else None

    def _ruled_out(self, answer: Answer) -> bool:
        return answer.truncated and self.config.on_truncation != "grade"

    def imported(self) -> Mapping[Cell, Answer]:
        return self._imported

    def trial_tasks(self) -> list[int]:
        """The first task, which selectors are the likeliest to want anyway; then the shortest other."""
        messages = self._candidates[0].rendering.messages
        others = range(1, self.problem.n_selection)
        return [0, *sorted(others, key=lambda column: len(str(messages[column])))[:1]]

    def content(self) -> object:
        known = [(cell, answer.text, answer.score) for cell, answer in self._imported.items()]
        return [(candidate.source, candidate.rendering.identity) for candidate in self._candidates], known


def _pool(config: Config, file: YamlFile) -> Pool:
    pool: Pool = {}
    for model_name, model in config.models.items():
        prompts = model.prompts or dict.fromkeys(config.prompts)
        if not prompts:
            raise InputError(f"{file.place('prompts')}: give at least one, here or under models.{model_name}.")
        for prompt_name, own in prompts.items():
            place = file.place("models", model_name, "prompts", prompt_name)
            if (prompt := own or config.prompts.get(prompt_name)) is None:
                raise InputError(f"{place}: there is no such prompt. {suggest(prompt_name, config.prompts)}")
            if (name := f"{model_name}/{prompt_name}") in pool:
                raise InputError(f"{place}: two candidates would be called {name!r}. Rename one.")
            pool[name] = (model_name, prompt, place if own else file.place("prompts", prompt_name))
    return pool


def _merge(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Later layers win, null removes a key, and 0.0 is 0 so that respelling it costs nothing."""
    merged = {key: value for layer in layers for key, value in layer.items()}
    return {
        key: int(value) if isinstance(value, float) and value.is_integer() else value
        for key, value in merged.items()
        if value is not None
    }
