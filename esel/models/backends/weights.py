"""Tells one checkpoint from another without reading all of it."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from esel.core.errors import InputError

PATTERNS = ("*.safetensors", "*model*.bin", "*.gguf", "consolidated*.p*", "*config.json", "tokenizer*", "*.jinja")
SAMPLES, SAMPLE_BYTES = 128, 4096  # of each file, evenly spaced


def weights_in(folders: Iterable[Path]) -> str:
    """A hash that a copy of these folders shares."""
    seen = hashlib.sha256()
    for folder in folders:
        for path in sorted({path for pattern in PATTERNS for path in folder.glob(pattern) if path.is_file()}):
            try:
                with path.open("rb") as file:
                    size = file.seek(0, 2)
                    seen.update(ascii([path.name, size]).encode())
                    for start in range(0, size, max(SAMPLE_BYTES, size // SAMPLES)):
                        file.seek(start)
                        seen.update(file.read(SAMPLE_BYTES))
            except OSError as error:
                raise InputError(f"{path}: cannot read this file ({error.strerror}).") from None
    return seen.hexdigest()[:12]
