"""A client's conversation, in the form that every provider takes, and joined to a member's measured prompt."""

import re
from collections.abc import Callable
from typing import Any

from esel.core.calls import Messages
from esel.core.hashing import digest

CLIENTS_OWN = ("parsed", "parsed_arguments", "index")  # OpenAI's client adds these to a reply that it sends back
_PLAIN_ID = re.compile(r"[a-zA-Z0-9]{9}")
_WANTS_PLAIN_IDS = re.compile(r"stral|mixtral|pixtral")

IdMaker = Callable[[str, str, int], str]  # from a call's id, its tool's name, and the number of calls before it


def tidied(message: dict[str, Any]) -> dict[str, Any]:
    """Only OpenAI knows the role `developer`, and many providers refuse empty keys or text in parts."""
    content = message.get("content")
    if len(message) == 2 and isinstance(content, str) and message["role"] != "developer":
        return message
    tidy = _without_blanks(message) | {"role": "system" if message["role"] == "developer" else message["role"]}
    if isinstance(content, list) and all(len(part) == 2 and part["type"] != "image_url" for part in content):
        content = "\n".join(part[part["type"]] for part in content)
    if calls := tidy.get("tool_calls"):
        return tidy | {"content": content or None, "tool_calls": list(map(_without_blanks, calls))}
    refusal = tidy.pop("refusal", "")
    return tidy | {"content": content or str(refusal)}


def _without_blanks(part: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in part.items() if value not in (None, [], "") and key not in CLIENTS_OWN}
    if isinstance(function := kept.get("function"), dict):
        kept["function"] = _without_blanks(function) | {"arguments": function.get("arguments") or "{}"}
    return kept


def text_and_images(content: Any) -> tuple[str, list[dict[str, Any]]]:
    if not isinstance(content, list):
        return content or "", []
    texts = [part["text"] for part in content if part["type"] == "text"]
    return "\n".join(texts), [part for part in content if part["type"] == "image_url"]


def reworded(message: dict[str, Any], text: str, images: list[dict[str, Any]]) -> dict[str, Any]:
    """The user's message with this text in place of its own, and these images after its own."""
    own_text, own_images = text_and_images(message["content"])
    if text == own_text and not images:
        return message
    images = own_images + images
    return message | {"content": [{"type": "text", "text": text}, *images] if images else text}


def joined(opening: Messages, turns: Messages) -> Messages:
    """Many chat templates take one system message, at the start. So the client's follows the measured one in that."""
    count = next((place for place, turn in enumerate(turns) if turn["role"] != "system"), len(turns))
    if not count:
        return opening + turns
    measured = [each for each in opening if each["role"] == "system"]
    contents = [each["content"] for each in turns[:count]]
    contents = [each["content"] for each in measured if each["content"] not in contents] + contents
    if all(isinstance(each, str) for each in contents):
        content: Any = "\n\n".join(contents)
    else:
        listed = (each if isinstance(each, list) else [{"type": "text", "text": each}] for each in contents)
        content = [part for parts in listed for part in parts]
    return [turns[0] | {"content": content}, *opening[len(measured) :], *turns[count:]]


def id_maker(model: str, *, alone: bool) -> IdMaker | None:
    """How to write the ids of earlier calls for this model. `alone` says that no other model made any of them.

    Kimi was trained on one form. Mistral takes only nine letters or digits, and every other provider takes those too.
    """
    if "kimi" in (name := model.lower()):
        return lambda given, tool, number: f"functions.{tool}:{number}"
    if alone and not _WANTS_PLAIN_IDS.search(name):
        return None
    return lambda given, tool, number: given if _PLAIN_ID.fullmatch(given) else digest([given, number])[:9]


def with_ids(messages: Messages, make: IdMaker) -> Messages:
    """The new ids depend only on what came before, so each turn repeats the last and a provider's cache holds."""
    ids: dict[str, str] = {}
    count, changed = 0, []
    for message in messages:
        calls = []
        for call in message.get("tool_calls") or ():
            given, body = str(call.get("id")), call.get("function") or call.get("custom")
            tool = str(body.get("name")) if isinstance(body, dict) else ""
            ids[given] = make(f"{given}-again" if given in ids else given, tool, count)
            count += 1
            calls.append(call | {"id": ids[given]})
        news: dict[str, Any] = {"tool_calls": calls} if calls else {}
        if (answered := str(message.get("tool_call_id"))) in ids and "tool_call_id" in message:
            news["tool_call_id"] = ids[answered]
        changed.append(message | news)
    return changed
