"""How often a verdict is wrong, on simulated work with gaps, failures, stragglers, kills and duplicate tasks.

Each run draws a pool of synthetic models, some tasks, a goal, a budget and each blemish at random. What it ships is
then played on 20,000 tasks from the same source. The kills are real: the run is in a child process, and gets SIGKILL.
"""

import argparse
import asyncio
import json
import multiprocessing
import os
import signal
import tempfile
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

import esel
from esel.cli import recorded

POPULATION, MARGIN, TOLERANCE = 20_000, 0.03, 0.01
BLEMISHES = ("gaps", "failures", "stragglers", "kills", "duplicates")


@dataclass(frozen=True)
class Verdict:
    objective: str
    blemishes: list[str]
    below_interval: bool  # the true value is below the stated interval
    wrongly_shipped: bool  # "ship" was said of a policy that is truly more than the margin beyond the tolerance
    shipped: bool
    fell_back: bool


class World:
    """Models that share a sense of what is hard, have specialities, and often agree on a wrong answer."""

    def __init__(self, seed: int) -> None:
        draw = self._draw = np.random.default_rng([seed, 22])
        self.seed, self.blemishes = seed, [name for name in BLEMISHES if draw.random() < 0.5]
        m = int(draw.integers(5, 13))
        ability = draw.normal(1.2, 0.7, m)
        logits = ability[:, None] + draw.normal(0, 1.5, POPULATION)
        logits += draw.normal(0, 0.6, (m, 2)) @ draw.normal(size=(2, POPULATION))
        wrong = np.where(draw.random(logits.shape) < draw.uniform(0.1, 0.6), 1, draw.integers(2, 9, logits.shape))
        self.answers = np.where(logits + draw.logistic(size=logits.shape) > 0, 0, wrong)  # 0 is right, and -1 is none
        if "gaps" in self.blemishes:  # more often where the answer would have been wrong
            for row in draw.choice(m, 2, replace=False):
                share = draw.choice([0.05, 0.3, 0.8, 0.99])
                lost = draw.random(POPULATION) < np.where(self.answers[row] == 0, share, np.sqrt(share))
                self.answers[row, lost] = -1
        self.costs = 0.001 * np.exp(1.5 * ability + draw.normal(0, 0.5, m) - 1.5)
        self.names = [f"m{row}" for row in range(m)]
        count = int(draw.choice([300, 600, 1200]))
        sources = np.arange(count) % (count // int(draw.integers(2, 7)) if "duplicates" in self.blemishes else count)
        self.tasks = [{"id": f"t{n}", "question": f"Why {source}?"} for n, source in enumerate(sources.tolist())]
        self.objective = str(draw.choice(["cost", "cost", "accuracy", "coverage"]))
        self._calls = 0

    def select(self, folder: Path) -> esel.Result:
        draw, grid = self._draw, len(self.tasks) * len(self.names)
        settings: dict[str, Any] = {"objective": self.objective, "seed": self.seed}
        if not {"failures", "stragglers", "kills"} & set(self.blemishes):
            return self._on_table(folder, settings)
        share = float(draw.choice([0.25, 0.5]))
        budgets = [None, f"{share:.0%}", f"${share * len(self.tasks) * self.costs.sum():.6f}"]
        settings |= {"budget": budgets[draw.integers(3)], "max_call_cost": float(self.costs.max()), "out": folder}
        settings |= {"schedule": str(draw.choice(["rounds", "async", "async"])), "concurrency": 64}
        self._outage = int(draw.integers(len(self.names))), int(draw.choice([0, 20])), int(draw.choice([6, 40]))
        for _ in range(int(draw.integers(1, 3)) if "kills" in self.blemishes else 0):
            self._killed_at = int(draw.uniform(0.02, 0.2) * grid)
            child = multiprocessing.get_context("fork").Process(target=self._live, args=(settings,))
            child.start()
            child.join()
        self._killed_at = -1
        return self._live(settings)

    def _live(self, settings: dict[str, Any]) -> esel.Result:
        attempts = Counter[int]()

        async def solves(task: dict[str, str], name: str) -> esel.Outcome:
            row, (down, since, length) = self.names.index(name), self._outage
            attempts[row] += 1
            if attempts.total() == self._killed_at:
                os.kill(os.getpid(), signal.SIGKILL)
            answer = int(self.answers[row, _source(task)])
            in_outage = row == down and since < attempts[row] <= since + length
            if "stragglers" in self.blemishes and self._draw.random() < (0.005 if answer == 0 else 0.02):
                await asyncio.sleep(0.1)
            if "failures" in self.blemishes and (in_outage or self._draw.random() < 0.02):
                raise RuntimeError("busy")
            return esel.Outcome(None if answer < 0 else answer == 0, self.costs[row], None if answer < 0 else answer)

        return asyncio.run(esel.aselect(self.names, self.tasks, 3, solves=solves, **settings))

    def _on_table(self, folder: Path, settings: dict[str, Any]) -> esel.Result:
        rows = [
            f"{name},{task['id']},{task['question']},{int(answer == 0)},{answer},{cost}\n"
            for name, own, cost in zip(self.names, self.answers, self.costs, strict=True)
            for task in self.tasks
            if (answer := own[_source(task)]) >= 0
        ]
        (path := folder / "results.csv").write_text("model,id,question,score,answer,cost\n" + "".join(rows))
        return recorded.select(recorded.read([path], {}), {"k": 3, **settings}, None, None)

    def true_value(self, result: esel.Result) -> float:
        rows = [self.names.index(name) for name in result.committee]
        if not result.policy:
            return float((self.answers[rows] == 0).any(axis=0).mean())
        patterns, counts = np.unique(self.answers[rows].T, axis=0, return_counts=True)
        ballots = (
            {name: None if answer < 0 else str(answer) for name, answer in zip(result.committee, own, strict=True)}
            for own in patterns.tolist()
        )
        return float(counts[[result.policy.decide(each.get).answer == "0" for each in ballots]].sum() / POPULATION)


def _source(task: dict[str, str]) -> int:
    return int(task["question"][4:-1])


def trial(seed: int) -> Verdict:
    world = World(seed)
    with tempfile.TemporaryDirectory() as folder:
        result = world.select(Path(folder))
    assert result.holdout
    truth, best, shipped = world.true_value(result), (world.answers == 0).mean(axis=1).max(), result.verdict == "ship"
    wrong = shipped and truth < best - TOLERANCE * (world.objective == "cost") - MARGIN
    below = truth < result.holdout.interval[0]
    return Verdict(world.objective, world.blemishes, bool(below), bool(wrong), shipped, result.rejected is not None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 400), metavar=("FIRST", "END"))
    parser.add_argument("--json", action="store_true", help="Print each run's verdict.")
    arguments = parser.parse_args()
    verdicts = list(map(trial, range(*arguments.seeds)))
    if arguments.json:
        print(json.dumps(list(map(asdict, verdicts))))
        return
    kinds = {"All": verdicts, "Fell back": [each for each in verdicts if each.fell_back]}
    kinds |= {name: [each for each in verdicts if each.objective == name] for name in ("coverage", "accuracy", "cost")}
    kinds |= {name: [each for each in verdicts if name in each.blemishes] for name in BLEMISHES}
    print("| Runs | Count | Said ship | Below the interval | Wrongly shipped | Either |\n" + "| --- " * 6 + "|")
    for name, own in kinds.items():
        flags = [(v.shipped, v.below_interval, v.wrongly_shipped, v.below_interval or v.wrongly_shipped) for v in own]
        print(f"| {name} | {len(own)} | {' | '.join(map(str, np.sum(flags, axis=0) if own else [0] * 4))} |")


if __name__ == "__main__":
    main()
