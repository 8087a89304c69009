"""JSON as it travels. Pydantic's codec is several times faster than the standard one, but takes only valid Unicode.

Real text has halves of surrogate pairs, as when a message or a reply is cut inside an emoji.
"""

import json
from typing import Any

from pydantic_core import PydanticSerializationError, from_json, to_json


def encoded(value: Any) -> bytes:
    try:
        return to_json(value)
    except PydanticSerializationError:
        return json.dumps(value, separators=(",", ":")).encode()


def decoded(raw: bytes, *, finite: bool = False) -> Any:
    """Raises ValueError or RecursionError. `finite` refuses NaN and Infinity."""
    try:
        return from_json(raw, allow_inf_nan=not finite)
    except ValueError:
        return json.loads(raw, parse_constant=_refuse_constant if finite else None)


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not a number")
