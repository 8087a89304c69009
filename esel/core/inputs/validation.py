"""Puts Pydantic's complaints into plain words. Values are never echoed, since one might be an API key."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from esel.core.errors import InputError, suggest

Model = TypeVar("Model", bound=BaseModel)
Location = tuple[str | int, ...]

HINTS = {"api_key": "Put the key in an environment variable, and name that in api_key_env."}
PLAIN = {
    "missing": "this key is required.",
    "dict_type": "give a mapping of keys to values here.",
    "model_type": "give a mapping of keys to values here.",
    "model_attributes_type": "give a mapping of keys to values here.",
    "too_short": "give at least one.",
}


def validate(model: type[Model], values: Mapping[str, Any], *, flags: bool = False) -> Model:
    """Check a function's arguments, or a command's flags."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        faults = [(str(path[0]) if path else "", text) for path, text in explain(error, model)]
        lines = [f"{_flag(key) if flags else key}: {text}" if key else text for key, text in faults]
        raise InputError("\n".join(lines)) from None


def _flag(key: str) -> str:
    return "-" * min(2, len(key)) + key.replace("_", "-")


def explain(error: ValidationError, model: type[BaseModel]) -> list[tuple[Location, str]]:
    """Each fault's path of keys, and what is wrong there. Unknown keys come first, as the likely cause."""
    faults = []
    for fault in sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden"):
        path, section = _follow(model, fault["loc"])
        kind, context = fault["type"], fault.get("ctx", {})
        if kind == "extra_forbidden":
            key, keys = str(path[-1]), [field.alias or name for name, field in section.model_fields.items()]
            text = f"unknown key. {HINTS.get(key) or suggest(key, keys)}"
        elif kind.startswith("union_tag"):
            path = (*path, context["discriminator"].strip("'"))
            text = f"choose from {context['expected_tags']}." if "expected_tags" in context else PLAIN["missing"]
        else:
            text = PLAIN.get(kind) or f"{fault['msg'].removeprefix('Value error, ').removeprefix('Input ')}."
        faults.append((path, text))
    return faults


def _follow(model: type[BaseModel], location: Location) -> tuple[Location, type[BaseModel]]:
    """Drop the tags that Pydantic inserts for unions, and find the section that the last key is in."""
    path: list[str | int] = []
    annotation: Any = model
    for part in location:
        options = list(_alternatives(annotation))
        sections = [option for option in options if isinstance(option, type) and issubclass(option, BaseModel)]
        if len(sections) > 1:
            annotation = next((section for section in sections if part in _tags(section)), None)
            continue
        path.append(part)
        if sections:
            model = sections[0]
            field = model.model_fields.get(str(part))
            annotation = field.annotation if field else None
        else:
            annotation = next((get_args(option)[1] for option in options if get_origin(option) is dict), None)
    return tuple(path), model


def _alternatives(annotation: Any) -> Iterator[Any]:
    if get_args(annotation) and get_origin(annotation) is not dict:
        for inner in get_args(annotation):
            yield from _alternatives(inner)
    else:
        yield annotation


def _tags(section: type[BaseModel]) -> tuple[Any, ...]:
    """A section of a union is told from the others by its `backend` or its `type`."""
    field = section.model_fields.get("backend") or section.model_fields.get("type")
    return get_args(field.annotation) if field else ()
