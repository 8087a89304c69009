"""A task's images, as parts of a chat message."""

import base64
import re
from pathlib import Path
from typing import Any

from esel.core.calls import Messages
from esel.core.errors import InputError
from esel.core.inputs.records import Record, is_blank, unpacked

MAX_IMAGE_BYTES = 50 << 20
# Only a file that begins like an image is sent, so a task file cannot have any other read out to a provider.
SIGNATURES = {"png": rb"\x89PNG", "jpeg": rb"\xff\xd8\xff", "gif": rb"GIF8[79]a", "webp": rb"RIFF.{4}WEBP"}


def image_parts(task: Record, field: str, folder: Path) -> list[dict[str, Any]]:
    """The field holds one image, a list of them, or nothing."""
    value = unpacked(task.fields.get(field))
    images = [] if is_blank(value) else value if isinstance(value, list) else [value]
    return [
        {"type": "image_url", "image_url": {"url": _url(image, f"{task.place}: {field!r}", folder)}} for image in images
    ]


def _url(image: Any, place: str, folder: Path) -> str:
    if isinstance(image, dict):  # as Hugging Face's datasets write one to Parquet
        image = image.get("bytes") or image.get("path")
    if isinstance(image, str):
        if image.strip().startswith(("http://", "https://", "data:image/")):
            return image.strip()
        image = _read(folder / image.strip(), place)
    if isinstance(image, bytes):
        for kind, signature in SIGNATURES.items():
            if re.match(signature, image, re.DOTALL):
                return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"
    raise InputError(f"{place} must give a PNG, JPEG, GIF or WebP image, as a file's path or a URL.")


def _read(path: Path, place: str) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{place}: there is no file {str(path)[:300]}. Paths start at the config's folder.")
        if path.stat().st_size > MAX_IMAGE_BYTES:
            raise InputError(f"{place}: {path} is past the limit of {MAX_IMAGE_BYTES >> 20} MB an image.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{place}: cannot read {str(path)[:300]} ({error.strerror}).") from None


def without_images(messages: Messages) -> tuple[Messages, int]:
    """And how many there were."""
    rest, images = [], 0
    for message in messages:
        if isinstance(parts := message.get("content"), list):
            kept = [part for part in parts if not (isinstance(part, dict) and part.get("type") == "image_url")]
            message, images = {**message, "content": kept}, images + len(parts) - len(kept)
        rest.append(message)
    return rest, images
