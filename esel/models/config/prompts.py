"""Renders a prompt and a task as chat messages."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from esel.core.calls import LIMITS, Messages, Request
from esel.core.errors import InputError, suggest
from esel.core.inputs.records import ABSENT, Record, is_blank, unpacked
from esel.core.inputs.request_settings import REQUEST_SETTINGS, overlaid
from esel.core.inputs.templates import Template
from esel.models.config.images import image_parts
from esel.models.config.models import PromptConfig, merge_sampling


class Prompt:
    """Owns one prompt's templates."""

    def __init__(
        self, config: PromptConfig, place: str, variables: Mapping[str, Any], folder: Path, *, merge_system: bool
    ) -> None:
        self._place, self.conversation, self._folder = place, config.messages, folder
        self._images, self._tools, self.merges_system = config.images, config.tools, merge_system
        self._settings = config.settings
        self._examples = [
            (role, Template(source, f"{place}.examples.{number}.{role}", variables))
            for number, example in enumerate(config.examples)
            for role, source in example
        ]
        self._system, self._user = (
            None if source is None else Template(source, f"{place}.{role}", variables)
            for role, source in (("system", config.system), ("user", config.user))
        )
        templates = [template for template in (self._system, self._user) if template]
        if not (config.messages or config.images) and all(template.is_constant for template in templates):
            raise InputError(
                f"{place}: this prompt is the same for every task. Put a task's field in it, "
                "in double braces: {{ question }}."
            )

    @cached_property
    def fields(self) -> set[str]:
        """Those of a task that its templates use."""
        templates = [self._system, self._user, *(template for _, template in self._examples)]
        return {name for template in templates if template for name in template.fields}

    def check_fields(self, tasks: Sequence[Record]) -> None:
        """A task may have no images, tools or settings, but a field that none has is a mistake."""
        for key, field in (("images", self._images), ("tools", self._tools), ("settings", self._settings)):
            if field and all(task.get(field, ABSENT) is ABSENT for task in tasks):
                raise InputError(
                    f"{self._place}.{key}: no task has a field {field!r}. {suggest(field, tasks[0].fields)}"
                )

    def tools(self, task: Record) -> list[dict[str, Any]]:
        """As the protocol has them. A bare function, with a name and parameters, is wrapped."""
        if not self._tools or is_blank(tools := unpacked(task.get(self._tools))):
            return []
        if not (isinstance(tools, list) and all(isinstance(t, dict) and {"name", "type"} & t.keys() for t in tools)):
            raise InputError(f'{task.place}: {self._tools!r} must be a list of {{"name": ..., "parameters": ...}}.')
        return [tool if "type" in tool else {"type": "function", "function": tool} for tool in tools]

    def settings(self, task: Record) -> dict[str, Any]:
        """The task's own, such as a logged request's temperature."""
        if not self._settings or is_blank(given := unpacked(task.get(self._settings), "{")):
            return {}
        if not isinstance(given, dict):
            raise InputError(f'{task.place}: {self._settings!r} must be an object, such as {{"temperature": 0}}.')
        for key, value in (settings := merge_sampling(given)).items():
            if key not in REQUEST_SETTINGS:
                raise InputError(f"{task.place}: a task cannot set {key!r}. {suggest(key, REQUEST_SETTINGS)}")
            if type(value) not in REQUEST_SETTINGS[key] or (key in LIMITS and value < 1):
                raise InputError(f"{task.place}: {value!r:.60} is not a value that {key} can have.")
        return settings

    def request(self, task: Record, sampling: dict[str, Any]) -> Request:
        tools, settings = self.tools(task), self.settings(task)
        sampling = sampling | {"tools": tools} if tools else sampling
        return Request(self.render(task), overlaid(sampling, settings) if settings else sampling)

    def render(self, task: Record) -> Messages:
        messages = self.opening(task) + self.turns(task)
        if (question := self.question(task)) is not None:
            messages.append({"role": "user", "content": question})
        messages = with_system_merged(messages, task) if self.merges_system else messages
        if images := self.images(task):
            messages[-1]["content"] = [{"type": "text", "text": messages[-1]["content"]}, *images]
        return messages

    def opening(self, task: Record) -> Messages:
        """The system message and the examples."""
        system = self._system and self._system.render(task)
        examples: Messages = [{"role": role, "content": template.render(task)} for role, template in self._examples]
        return [{"role": "system", "content": system}, *examples] if system else examples

    def turns(self, task: Record) -> Messages:
        if not (field := self.conversation):
            return []
        turns = unpacked(task.require(field, f"the conversation for {self._place}"))
        if not (isinstance(turns, list) and all(isinstance(turn, dict) and "role" in turn for turn in turns)):
            raise InputError(f'{task.place}: {field!r} must be a list of {{"role": ..., "content": ...}}.')
        # Parquet gives every turn every key that any turn has.
        turns = [{key: value for key, value in turn.items() if value is not None} for turn in turns]
        if not all("content" in turn or "tool_calls" in turn for turn in turns):
            raise InputError(f"{task.place}: a turn in {field!r} has no 'content'.")
        return list(turns)

    def question(self, task: Record, *, may_be_blank: bool = False) -> str | None:
        """The text of its own user message, if it has one."""
        if self._user is None:
            return None
        if not ((text := self._user.render(task)).strip() or may_be_blank):
            raise InputError(f"{self._place}.user: comes out empty for the task at {task.place}. Fill in its fields.")
        return text

    @property
    def question_fields(self) -> set[str]:
        return self._user.fields if self._user else set()

    def images(self, task: Record) -> list[dict[str, Any]]:
        return image_parts(task, self._images, self._folder) if self._images else []


def with_system_merged(messages: Messages, task: Record) -> Messages:
    """For models that take no system message: its text goes before the first user message's."""
    system = [message["content"] for message in messages if message["role"] == "system"]
    rest = [dict(message) for message in messages if message["role"] != "system"]
    if system:
        user = next((message for message in rest if message["role"] == "user"), {})
        content = user.get("content")
        if not (all(isinstance(text, str) for text in system) and isinstance(content, str | list)):
            raise InputError(f"{task.place}: system_prompt: merge needs a user message, and system messages of text.")
        if isinstance(content, str):
            user["content"] = "\n\n".join([*system, content])
        else:
            user["content"] = [{"type": "text", "text": "\n\n".join(system)}, *content]
    return rest
