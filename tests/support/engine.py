"""A synthetic engine that takes time to load and to generate, as one on a GPU does. It serves calls in turn."""

import asyncio
import json
import re
import time
from pathlib import Path

from esel.core.hashing import uniform

WEIGHT_BYTES = 16


class TimedEngine:
    def __init__(self, load_seconds: float, calls_a_second: float) -> None:
        self.load_seconds, self._seconds_a_call = load_seconds, 1 / calls_a_second
        self._free_at = 0.0

    async def generate(self) -> None:
        self._free_at = max(self._free_at, time.monotonic()) + self._seconds_a_call
        await asyncio.sleep(self._free_at - time.monotonic())


def reply_of(weights: str, prompt: str) -> str:
    """Weights mN mostly solve the tasks whose number is N modulo 3, as the scripted endpoint's do. They sign with N."""
    task, number = int(re.findall(r"#(\d+)", prompt)[0]), int(weights[1:])
    solved = uniform(0, weights, prompt) < (0.85 if task % 3 == number % 3 else 0.1)
    return (f"It is {task}." if solved else "No idea.") + "!" * number


def write_checkpoint(folder: Path, weights: str, size: int = 0, **files: object) -> str:
    """A model's folder, or with an `adapter_config` an adapter's. `size` makes the file longer, with a hole."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in ({"config": {"hidden_size": 8}, "tokenizer": {"a": 0}} | files).items():
        (folder / f"{name}.json").write_text(json.dumps(content))
    header = json.dumps({"weight": {"dtype": "U8", "shape": [WEIGHT_BYTES], "data_offsets": [0, WEIGHT_BYTES]}})
    with (folder / "model.safetensors").open("wb") as file:
        file.write(len(header).to_bytes(8, "little") + (header + weights.ljust(WEIGHT_BYTES)).encode())
        file.truncate(max(size, file.tell()))
    return str(folder)


def weights_at(model: str | Path) -> str:
    if not (path := Path(model, "model.safetensors")).exists():
        return str(model)
    with path.open("rb") as file:
        file.seek(int.from_bytes(file.read(8), "little"), 1)
        return file.read(WEIGHT_BYTES).decode().strip()
