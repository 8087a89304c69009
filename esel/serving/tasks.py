"""Turns a chat request into a task, and the task into each member's request. Its text is only ever a value."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from esel.core.calls import LIMITS, Messages, Request
from esel.core.errors import InputError
from esel.core.inputs.records import Record, as_name, is_blank, unpacked
from esel.core.inputs.request_settings import overlaid
from esel.core.inputs.templates import Template
from esel.models.backends.optional_keys import LABELS
from esel.models.config.models import OpenAIConfig
from esel.models.config.prompts import Prompt, with_system_merged
from esel.serving.conversation import IdMaker, id_maker, joined, reworded, text_and_images, tidied, with_ids
from esel.serving.errors import invalid
from esel.serving.protocol import ChatRequest, check_image, check_message
from esel.serving.system import System

PLACE = "the request"
USUAL_FIELDS = ("question", "prompt", "input", "text")  # tried first, where the message could fill several


class _Asking(NamedTuple):
    """How one member is asked."""

    prompt: Prompt
    sampling: dict[str, Any]
    limit_key: str | None  # the one that it is known to take, if its sampling has none
    make_id: IdMaker | None
    takes_labels: bool

    def options(self, asked: dict[str, Any]) -> dict[str, Any]:
        """The client's, over the measured ones."""
        if not asked:
            return self.sampling
        options = overlaid(self.sampling, asked, self.limit_key)
        if self.sampling.get("logprobs"):  # the policy may read them
            options["logprobs"] = True
        return options if self.takes_labels else {key: value for key, value in options.items() if key not in LABELS}


@dataclass(slots=True)
class ServedTask:
    chat: ChatRequest
    record: Record
    marker: str
    group: str | None
    opening: Record  # as it was at the conversation's first turn. A router reads this, so every turn takes one route.
    has_tools: bool
    _asking: dict[str, _Asking]
    _rendered: dict[Prompt, Request]

    def request(self, member: str, *, streams: bool = False) -> Request:
        asking = self._asking[member]
        rendered = self._rendered[asking.prompt]
        messages, options = rendered.messages, self.chat.options
        if asking.make_id and len(messages) > 2 and any("tool_calls" in each for each in messages):
            messages = with_ids(messages, asking.make_id)
        return Request(messages, asking.options(rendered.sampling | options), streams=streams)


class TaskReader:
    """Owns the members' prompts, and knows which fields they use."""

    def __init__(self, system: System, other_fields: Sequence[str] = ()) -> None:
        """`other_fields` are those that a judge reads, the first of which is its question."""
        setup, config = system.setup, system.setup.config
        pairings = [setup.pairings[member] for member in system.members]
        alone = len({pairing.model for pairing in pairings}) == 1
        self._asking = {}
        for member in system.members:
            model, sampling = setup.model_of(member), setup.sampling_of(member)
            at_openai = isinstance(model, OpenAIConfig) and "//api.openai.com/" in model.base_url
            limit_key = LIMITS[0] if at_openai else None
            prompt, make_id = setup.prompt_of(member, for_clients=True), id_maker(model.model, alone=alone)
            self._asking[member] = _Asking(prompt, sampling, limit_key, make_id, isinstance(model, OpenAIConfig))
        self._prompts = list(dict.fromkeys(each.prompt for each in self._asking.values()))
        self._samples_tools = any(each.sampling.get("tools") for each in self._asking.values())
        marker, group = getattr(config.grader, "marker", None), config.fields.group or "group"
        self._marker = Template(marker, "the grader's marker", setup.variables) if marker else None
        self._group = Template(group, "fields.group", setup.variables) if "{{" in group else group
        self._conversations, self._images, self._tools = (
            {name for pairing in pairings if (name := getattr(pairing.prompt, key))}
            for key in ("messages", "images", "tools")
        )
        in_prompts = {name for prompt in self._prompts for name in prompt.fields}
        used = in_prompts.union(other_fields, self._marker.fields if self._marker else ())
        self.text_fields = sorted(
            used - self._conversations - self._images - self._tools,
            key=lambda name: (name not in in_prompts, name not in USUAL_FIELDS, name),
        )
        self._other_fields = other_fields[:1]

    def read(self, chat: ChatRequest) -> ServedTask:
        """The last user message fills the first field with which every prompt renders. Some may be optional."""
        turns, given = list(map(tidied, chat.messages)), chat.fields
        if given:
            self._check(given)
        users = [place for place, turn in enumerate(turns) if turn["role"] == "user"]
        text, images = text_and_images(turns[users[-1]]["content"] if users else "")
        if self._conversations - given.keys() and not turns:
            raise invalid("messages", "The members' prompts take a conversation, so give at least one message.")
        missing = [name for name in self.text_fields if name not in given]
        fillable = missing if text.strip() or images else []
        fields = given
        if self._images or self._tools or self._conversations:
            tools = dict.fromkeys(self._tools, chat.options.get("tools", []))
            fields = dict.fromkeys(self._images) | tools | dict.fromkeys(self._conversations, turns) | given
        for filled in fillable if fillable and fillable == self.text_fields else [None, *fillable]:
            record = Record(PLACE, fields | {filled: text} if filled else fields)
            try:
                rendered = {each: self._render(each, record, turns, users, filled, given) for each in self._prompts}
                for name in self._other_fields:
                    record.require(name, "which the judge is shown")
                marker, group = self._marker.render(record) if self._marker else "", self._group_of(record)
            except InputError as error:
                fault = str(error)
                continue
            first = record
            if filled and len(users) > 1:
                first = Record(PLACE, fields | {filled: text_and_images(turns[users[0]]["content"])[0]})
            has_tools = self._samples_tools or "tools" in chat.options or any(map(given.get, self._tools))
            return ServedTask(chat, record, marker, group, first, has_tools, self._asking, rendered)
        if len(missing) > 1:
            but = "all but one of " if fillable else ""
            raise invalid(
                "fields",
                f"The members' prompts use the fields {', '.join(self.text_fields)}. The last user message can fill "
                f"one of them; give the others under `fields`. This request lacks {but}{', '.join(missing)}.",
            )
        if missing and not text.strip():
            raise invalid("messages", f"Give a user message with text in it, or `fields.{missing[0]}`.")
        raise invalid("fields", fault)

    def _render(
        self, prompt: Prompt, task: Record, turns: Messages, users: list[int], filled: str | None, given: dict[str, Any]
    ) -> Request:
        """The client's turns, inside the measured prompt. The request has only the task's own tools for sampling."""
        turns, opening = list(turns), prompt.opening(task)
        text, images = text_and_images(turns[users[-1]]["content"] if users else "")
        blank = bool(filled and images and not text.strip())
        if (asked := prompt.question(task, may_be_blank=blank)) is not None:
            if not users or (prompt.conversation and prompt.conversation not in given and filled not in prompt.fields):
                turns.append(reworded({"role": "user", "content": ""}, asked, prompt.images(task)))
            else:
                is_in_prompt = filled in prompt.fields or any(text in each for each in (asked, *_texts(given)))
                said = asked if is_in_prompt else f"{asked}\n\n{text}"
                turns[users[-1]] = reworded(turns[users[-1]], said, prompt.images(task))
            # Each earlier message is put as it was when it was the last, so that a provider's cache holds.
            is_wrapped = len(users) > 1 and filled in prompt.question_fields and not prompt.conversation
            if is_wrapped and not prompt.fields & given.keys():
                for place in users[:-1]:
                    own = Record(PLACE, task.fields | {str(filled): text_and_images(turns[place]["content"])[0]})
                    with suppress(InputError):
                        turns[place] = reworded(turns[place], prompt.question(own) or "", [])
        if prompt.conversation in given:
            turns = [*map(tidied, prompt.turns(task)), *turns]
        messages = opening + turns if prompt.conversation else joined(opening, turns)
        tools = prompt.tools(task)
        return Request(
            with_system_merged(messages, task) if prompt.merges_system else messages, {"tools": tools} if tools else {}
        )

    def _check(self, given: dict[str, Any]) -> None:
        """Images and conversations under `fields` are held to the same rules as those in messages."""
        for name in self._images & given.keys():
            if not is_blank(images := unpacked(given[name])):
                for image in images if isinstance(images, list) else [images]:
                    check_image(image, f"fields.{name}")
        for name in self._conversations & given.keys():
            turns: Messages = unpacked(given[name])
            for turn in turns if isinstance(turns, list) else ():
                check_message(turn if isinstance(turn, dict) else {}, f"fields.{name}")

    def _group_of(self, record: Record) -> str | None:
        """A request that does not say has none."""
        group = record.fields.get("group")
        if group is None and isinstance(self._group, str):
            group = record.get(self._group) if self._group != "group" else None
        elif group is None and isinstance(self._group, Template) and self._group.fields <= record.fields.keys():
            group = self._group.render(record)
        return None if group is None or is_blank(group) else as_name(group)


def _texts(fields: dict[str, Any]) -> list[str]:
    return [value for value in fields.values() if isinstance(value, str)]
