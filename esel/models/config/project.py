"""A config file and the files that it names, read and checked."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import jinja2
from jinja2 import meta

from esel.core.errors import InputError, suggest
from esel.core.inputs.names import canonical_ids
from esel.core.inputs.records import Record, read_records
from esel.core.inputs.templates import Template
from esel.core.inputs.weights import weights_of_records
from esel.core.inputs.yaml_file import YamlFile
from esel.models.config.models import BaseModelConfig, ModelConfig, PromptConfig, merge_sampling
from esel.models.config.prompts import Prompt
from esel.models.config.schema import parse_config
from esel.models.config.tasks import Task, label_tasks, read_known


@dataclass(frozen=True)
class Pairing:
    """A model and one of its prompts."""

    model: str
    prompt_name: str
    prompt: PromptConfig
    place: str  # where the prompt is written

    @property
    def wording(self) -> dict[str, Any]:
        """The prompt as a result records it."""
        return self.prompt.model_dump(exclude={"sampling"}, exclude_defaults=True)


class Setup:
    """Owns a config, its variables and its candidates. That is enough to serve them."""

    def __init__(self, source: Path | YamlFile, overrides: dict[str, object], folder: Path | None = None) -> None:
        """`folder` is where its relative paths start, if that is not beside the file."""
        file = self.file = source if isinstance(source, YamlFile) else YamlFile(source)
        config, beside = parse_config(file, overrides), file.path.parent
        self.config, self.folder = config, folder or beside.resolve()
        holder = YamlFile(beside / config.vars, is_vars=True) if isinstance(config.vars, str) else file
        self.variables: dict[str, Any] = config.vars or {} if holder is file else holder.data
        self.reread = holder.reread
        self.pairings = self._pairings()
        self._prompts: dict[tuple[str, bool, bool], Prompt] = {}

    def with_earlier_variables(self) -> Self:
        def earlier(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: earlier(each) for key, each in value.items()}
            if isinstance(value, list):
                return list(map(earlier, value))
            return self.reread.get(value, value) if isinstance(value, str) else value

        changed = copy.copy(self)
        changed.variables, changed._prompts = earlier(self.variables), {}
        return changed

    @property
    def key_variables(self) -> list[str]:
        """The environment variables that hold the keys of its models and its judge."""
        sections = [*self.config.models.values(), self.config.judge]
        return [name for each in sections if isinstance(each, BaseModelConfig) for name in each.variables().values()]

    def label_parts(self) -> dict[str, str | Template | None]:
        """The field or the template for each part of a task's label."""
        return {
            part: Template(name, self.file.place("fields", part), self.variables) if name and "{{" in name else name
            for part, name in self.config.fields
        }

    def weights_of(self, records: Sequence[Record]) -> list[float] | None:
        return None if self.config.fields.weight is False else weights_of_records(records, self.label_parts()["weight"])

    @contextmanager
    def placing_errors(self) -> Iterator[None]:
        """An error about a setting then says where that is written."""
        try:
            yield
        except InputError as error:
            if not error.key:
                raise
            place = "--committee" if error.key == "committee" else self.file.place(error.key)
            raise InputError(f"{place}: {error.reason}") from None

    def model_of(self, candidate: str) -> ModelConfig:
        return self.config.models[self.pairings[candidate].model]

    def sampling_of(self, candidate: str) -> dict[str, Any]:
        own = self.pairings[candidate].prompt.sampling
        signal = {"logprobs": True} if self.config.confidence else {}
        return merge_sampling(signal, self.config.sampling, self.model_of(candidate).sampling, own)

    def prompt_of(self, candidate: str, *, for_clients: bool = False) -> Prompt:
        """Candidates that are sent the same messages share one. The errors of one `for_clients` name no file."""
        pairing, merge = self.pairings[candidate], self.model_of(candidate).system_prompt == "merge"
        if (variant := (pairing.place, merge, for_clients)) not in self._prompts:
            place = f"the prompt {pairing.prompt_name}" if for_clients else pairing.place
            self._prompts[variant] = Prompt(pairing.prompt, place, self.variables, self.folder, merge_system=merge)
        return self._prompts[variant]

    def variables_of(self, candidate: str) -> dict[str, Any]:
        """Those that its prompt uses."""
        prompt = self.pairings[candidate].prompt
        sources = [prompt.system, prompt.user, *(source for example in prompt.examples for _, source in example)]
        templates = [jinja2.Environment().parse(source) for source in sources if source]
        used = {variable for template in templates for variable in meta.find_undeclared_variables(template)}
        return {key: value for key, value in self.variables.items() if key in used}

    def _pairings(self) -> dict[str, Pairing]:
        """By the candidate's name."""
        config, file = self.config, self.file
        if config.inspect:
            given = PromptConfig(messages="input")
            return {name: Pairing(name, "", given, file.place("inspect")) for name in config.models}
        pairings: dict[str, Pairing] = {}
        for model_name, model in config.models.items():
            prompts = model.prompts or dict.fromkeys(config.prompts)
            if not prompts:
                raise InputError(f"{file.place('prompts')}: give at least one, here or under models.{model_name}.")
            for prompt_name, own in prompts.items():
                place = file.place("models", model_name, "prompts", prompt_name)
                if (prompt := own or config.prompts.get(prompt_name)) is None:
                    raise InputError(f"{place}: there is no such prompt. {suggest(prompt_name, config.prompts)}")
                if (name := f"{model_name}/{prompt_name}") in pairings:
                    raise InputError(f"{place}: two candidates would be called {name!r}. Rename one.")
                place = place if own else file.place("prompts", prompt_name)
                pairings[name] = Pairing(model_name, prompt_name, prompt, place)
        return pairings


class Project(Setup):
    """Owns all that the user wrote: also the tasks by id, and the known answers."""

    def __init__(self, source: Path | YamlFile, overrides: dict[str, object]) -> None:
        super().__init__(source, overrides)
        config, beside, parts = self.config, self.file.path.parent, self.label_parts()
        if config.inspect:
            raise InputError(f"{self.file.place('inspect')}: only esel run takes an Inspect task.")
        files = (read_records(beside / name, config.encoding, config.columns) for name in config.tasks)
        self.tasks = {task.label.id: task for task in label_tasks([each for file in files for each in file], parts)}
        self.known = read_known(
            [beside / name for name in config.known], config.encoding, scored=config.feedback == "score"
        )

    @classmethod
    def of(cls, setup: Setup) -> Self:
        """A stored config, with the task files that its original names."""
        values = setup.file.data | {"vars": setup.variables, "k": 1}
        return cls(YamlFile(setup.folder / setup.file.path.name, values), {})

    def tasks_by_any_id(self) -> dict[str, Task]:
        """As written, and as a ledger has them."""
        return self.tasks | dict(zip(canonical_ids(list(self.tasks)), self.tasks.values(), strict=True))
