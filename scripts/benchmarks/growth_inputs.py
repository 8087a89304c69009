"""Synthetic inputs of any size for `growth.py`. No method was tuned on tables from this generator."""

import json
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from aiohttp import web
from numpy.typing import NDArray

from esel.tables.write import WRITERS
from logs import write_log

TOPICS, PROMPTS, WORDS_A_TOPIC = 7, 4, 40


@dataclass(frozen=True)
class World:
    """Owns one size's table, and the folder in which its files are written when first asked for."""

    m: int
    n: int
    folder: Path
    url: str = ""

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([29, stream])

    @cached_property
    def costs(self) -> NDArray[np.float64]:
        return np.asarray(np.exp(self._rng(0).normal(-6, 1, self.m)).round(6))

    @cached_property
    def log_odds(self) -> NDArray[np.float64]:
        """Dearer candidates are stronger, and each has its own taste for each topic."""
        rng = self._rng(1)
        taste = 0.5 * np.log(self.costs)[:, None] + 2 + rng.normal(0, 1, (self.m, TOPICS))
        ease, luck = rng.normal(0, 1.5, self.n), rng.logistic(size=(self.m, self.n))
        return np.asarray(taste[:, np.arange(self.n) % TOPICS] + ease + luck)

    @cached_property
    def solved(self) -> NDArray[np.float64]:
        return (self.log_odds > 0).astype(np.float64)

    @cached_property
    def scores(self) -> NDArray[np.float64]:
        return np.asarray((0.7 * self.solved + 0.3 * self._rng(2).random((self.m, self.n))).round(4))

    @cached_property
    def texts(self) -> list[str]:
        """Half of a text's words tell its topic."""
        rng = self._rng(3)
        words = ["".join(rng.choice(list("abcdefghiklmnoprstu"), 6)) for _ in range((TOPICS + 1) * WORDS_A_TOPIC)]
        topics = np.where(rng.random((self.n, 30)) < 0.5, TOPICS, np.arange(self.n)[:, None] % TOPICS)
        picks = topics * WORDS_A_TOPIC + rng.integers(0, WORDS_A_TOPIC, topics.shape)
        return [f"#{task} {' '.join(words[each] for each in own)}" for task, own in enumerate(picks.tolist())]

    def _column(self, name: str) -> Any:
        rng, shape = self._rng(4), (self.m, self.n)
        if name == "text":
            return pa.array(self.texts).take(np.tile(np.arange(self.n), self.m))
        if name == "answer":
            return pa.array(list("ABCD")).take(np.where(self.solved, 0, rng.integers(1, 4, shape)).ravel())
        if name == "signal":
            return (self.log_odds + rng.normal(0, 2, shape)).round(3).ravel()
        return np.repeat(self.costs, self.n) if name == "cost" else getattr(self, name).ravel()

    def table(self, scores: str = "solved", *more: str, suffix: str = ".parquet") -> Path:
        """A long table of the attribute `scores`, with `more` columns."""
        if not (path := self.folder / f"{'-'.join((scores, *more))}{suffix}").exists():
            rows, columns = np.divmod(np.arange(self.m * self.n), self.n)
            content = {
                "model": pa.array([f"model-{row}" for row in range(self.m)]).take(rows),
                "question_id": pa.array([f"question-{column}" for column in range(self.n)]).take(columns),
                "score": self._column(scores),
            }
            WRITERS[suffix](pa.table(content | {name: self._column(name) for name in more}), path)
        return path

    def battles(self) -> Path:
        """As many as a table has cells, between random pairs."""
        if not (path := self.folder / "battles.csv").exists():
            rng, tasks = self._rng(5), np.tile(np.arange(self.n), self.m)
            first = rng.integers(0, self.m, len(tasks))
            second = (first + rng.integers(1, self.m, len(tasks))) % self.m
            winners = np.where(self.log_odds[first, tasks] > self.log_odds[second, tasks], "model_a", "model_b")
            names = pa.array([f"model-{row}" for row in range(self.m)])
            content = {"question_id": tasks, "model_a": names.take(first), "model_b": names.take(second)}
            WRITERS[".csv"](pa.table(content | {"winner": winners}), path)
        return path

    def task_file(self) -> Path:
        if not (path := self.folder / "tasks.jsonl").exists():
            rows = ({"id": task, "question": text, "answer": f"yes {task}"} for task, text in enumerate(self.texts))
            path.write_text("".join(f"{json.dumps(row)}\n" for row in rows))
        return path

    def log(self) -> Path:
        """A gateway's, with 20 requests for each task."""
        if not (path := self.folder / "log.jsonl").exists():
            write_log(path, 20 * self.n, 1000)
        return path

    def config(self, name: str = "config", new_models: int = 0, **settings: Any) -> Path:
        def model(number: int) -> dict[str, Any]:
            price = {"input": 1e4 * self.costs[number * PROMPTS % self.m], "output": 0}
            return {"backend": "openai", "model": f"m{number}", "base_url": self.url, "price": price, "concurrency": 32}

        config = {
            "tasks": self.task_file().name,
            "k": 3,
            "budget": "10%",
            "models": {f"m{number}": model(number) for number in range(self.m // PROMPTS + new_models)},
            "prompts": {f"p{number}": f"{number}: {{{{ question }}}}" for number in range(PROMPTS)},
            "sampling": {"max_tokens": 16},
            "grader": {"type": "contains", "gold": "answer"},
        }
        (path := self.folder / f"{name}.yaml").write_text(json.dumps(config | settings))
        return path

    async def reply(self, request: web.Request) -> web.Response:
        body = await request.json()
        found = re.match(r"(\d+): #(\d+)", body["messages"][-1]["content"])
        assert found
        row, task = (int(body["model"][1:]) * PROMPTS + int(found[1])) % self.m, int(found[2])
        choice = {"message": {"content": f"yes {task}" if self.solved[row, task] else "no"}, "finish_reason": "stop"}
        return web.json_response({"choices": [choice], "usage": {"prompt_tokens": 100, "completion_tokens": 2}})
