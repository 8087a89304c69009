"""Turns a chat request into a task, and the task into each member's request. Its text is only ever a value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from esel.core.calls import Messages, Request
from esel.core.errors import InputError
from esel.core.inputs.records import Record, as_name, is_blank, unpacked
from esel.core.inputs.templates import Template
from esel.serving.protocol import ChatRequest, check_content, check_image, invalid
from esel.serving.system import System

PLACE = "the request"
USUAL_FIELDS = ("question", "prompt", "input", "text")  # tried first, where the message could fill several


@dataclass(slots=True)
class ServedTask:
    record: Record
    requests: dict[str, Request]  # by member
    marker: str
    group: str | None
    ignored: list[str]


class TaskReader:
    """Owns the members' prompts, and knows which fields they use."""

    def __init__(self, system: System, other_fields: Sequence[str] = ()) -> None:
        """`other_fields` are those that a judge reads, the first of which is its question."""
        setup, config = system.setup, system.setup.config
        pairings = [setup.pairings[member] for member in system.members]
        self._members = [
            (member, setup.prompt_of(member, for_clients=True), setup.sampling_of(member)) for member in system.members
        ]
        self._prompts = list(dict.fromkeys(prompt for _, prompt, _ in self._members))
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
        # A prompt with both adds the last user message itself, after the conversation.
        self._adds_last_message = any(pairing.prompt.messages and pairing.prompt.user for pairing in pairings)
        self.uses_tools, self._other_fields = bool(self._tools), other_fields[:1]

    def read(self, request: ChatRequest) -> ServedTask:
        """The last user message fills the first field with which every prompt renders. Some may be optional."""
        messages, given = request.messages, request.fields
        self._check(given)
        last = next((place for place in reversed(range(len(messages))) if messages[place]["role"] == "user"), 0)
        text, images = _parts(messages[last].get("content") if messages and messages[last]["role"] == "user" else "")
        conversations = self._conversations - given.keys()
        if conversations and not messages:
            raise invalid("messages", "The members' prompts take a conversation, so give at least one message.")
        missing = [name for name in self.text_fields if name not in given]
        fillable = missing if text.strip() else []
        fields = {**dict.fromkeys(self._images, images), **dict.fromkeys(self._tools, request.tools), **given}
        for filled in fillable if fillable and fillable == self.text_fields else [None, *fillable]:
            turns = messages[:last] if filled and self._adds_last_message else messages
            own = {**fields, **dict.fromkeys(conversations, turns), **({filled: text} if filled else {})}
            try:
                task = self._task(Record(PLACE, own), request.ignored)
            except InputError as error:
                fault = str(error)
                continue
            if not conversations and len(messages) > bool(filled):
                task.ignored.append("messages other than the last from the user" if filled else "messages")
            if request.tools and not self._tools:
                task.ignored.append("tools")
            if images and not (self._images or conversations):
                task.ignored.append("images")
            return task
        if len(missing) > 1:
            raise invalid(
                "fields",
                f"The members' prompts use the fields {', '.join(self.text_fields)}. The last user message can fill "
                f"one of them; give the others under `fields`. This request lacks {', '.join(missing)}.",
            )
        if missing and not text.strip():
            raise invalid("messages", f"Give a user message with text in it, or `fields.{missing[0]}`.")
        raise invalid("fields", fault)

    def _task(self, record: Record, ignored: list[str]) -> ServedTask:
        bare = {prompt: prompt.request(record, {}) for prompt in self._prompts}
        requests = {
            member: Request(bare[prompt].messages, sampling | bare[prompt].sampling)
            for member, prompt, sampling in self._members
        }
        for name in self._other_fields:
            record.require(name, "which the judge is shown")
        marker = self._marker.render(record) if self._marker else ""
        return ServedTask(record, requests, marker, self._group_of(record), list(ignored))

    def _check(self, given: dict[str, Any]) -> None:
        """Images and conversations under `fields` are held to the same rules as those in messages."""
        for name in self._images & given.keys():
            if not is_blank(images := unpacked(given[name])):
                for image in images if isinstance(images, list) else [images]:
                    check_image(image, f"fields.{name}")
        for name in self._conversations & given.keys():
            turns: Messages = unpacked(given[name])
            for turn in turns if isinstance(turns, list) else ():
                check_content(turn.get("content") if isinstance(turn, dict) else None, f"fields.{name}")

    def _group_of(self, record: Record) -> str | None:
        """A request that does not say has none, and takes the policy's default route."""
        group = record.fields.get("group")
        if group is None and isinstance(self._group, str):
            group = record.get(self._group) if self._group != "group" else None
        elif group is None and isinstance(self._group, Template) and self._group.fields <= record.fields.keys():
            group = self._group.render(record)
        return None if is_blank(group) else as_name(group)


def _parts(content: Any) -> tuple[str, list[str]]:
    """A message's text, and its images."""
    if not isinstance(content, list):
        return content or "", []
    texts = [part["text"] for part in content if part["type"] == "text"]
    return "\n".join(texts), [part["image_url"]["url"] for part in content if part["type"] == "image_url"]
