"""What `growth.py` measures. A case makes its inputs, and returns the work to be timed."""

import asyncio
import json
import os
import shutil
import signal
import sqlite3
import threading
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import esel
from esel.api.serve import ServeSettings, serve
from esel.cli import app
from esel.tables.layout import Reading
from esel.tables.read import read_table
from growth_inputs import World

Work = Callable[[], object]


@dataclass(frozen=True)
class Case:
    prepare: Callable[[World], Work]
    after: str | None = None  # the case whose run folder this one needs
    by_candidates: bool = True  # whether its input has any


def command(*words: object) -> Work:
    def run() -> None:
        if status := app(list(map(str, words)), standalone_mode=False):
            raise RuntimeError(f"esel {words[0]} ended with status {status}")

    return run


def on_table(words: str, *columns: str) -> Case:
    name, *flags = words.split()
    return Case(lambda world: command(name, world.table(*columns), *flags))


def on_folder(words: str, after: str = "run") -> Case:
    return Case(lambda world: command(*words.format(world.folder / after, world.folder).split()), after)


def loading(suffix: str) -> Case:
    return Case(lambda world: partial(read_table, [world.table("scores", suffix=suffix)], Reading()))


def converting(suffix: str) -> Case:
    return Case(lambda world: command("convert", world.table(), "--out", world.folder / f"converted{suffix}"))


def unfinished(folder: Path) -> Path:
    """As after a kill at its very end, so that resuming replays the whole run."""
    with closing(sqlite3.connect(folder / "ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE selections SET result = NULL")
    return folder


def running(world: World, out: Path, *flags: str) -> Work:
    return command("run", world.config(objective="cost", tolerance=0.03), "--out", out, *flags)


def challenging(world: World) -> Work:
    folder = shutil.copytree(world.folder / "run", world.folder / "challenge", dirs_exist_ok=True)
    config = world.config("challenge", 1, objective="cost", tolerance=0.03)
    return command("challenge", config, f"m{world.m // 4}", "--out", folder, "--budget", "25%")


def starting_a_server(world: World) -> Work:
    def stop(about: dict[str, Any]) -> None:
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGTERM)).start()

    return partial(serve, world.folder / "run", ServeSettings(port=0), stop)


def sweeping(world: World) -> Work:
    methods = ["top-k", "erm", {"method": "adaptive-greedy", "epsilon": 0.2}, {"method": "budgeted", "budget": "2%"}]
    spec = {"tables": {"table": str(world.table())}, "k": 3, "seeds": 2, "methods": methods}
    (path := world.folder / "sweep.yaml").write_text(json.dumps(spec))
    return command("sweep", path)


def selecting(world: World, out: Path | None = None, **options: Any) -> Work:
    table = world.solved

    async def solves(task: int, row: int) -> bool:
        return bool(table[row, task])

    options = {"solves": solves, "budget": "10%", "concurrency": 256, "out": out, **options}
    return partial(esel.select, range(world.m), range(world.n), 3, **options)


def comparing(world: World) -> Work:
    table = world.log_odds
    return selecting(
        world,
        solves=None,
        compare=lambda task, a, b: table[a, task] - table[b, task],
        concurrency=1,
        budget=world.m * world.n // 10,
    )


def selecting_a_policy(world: World) -> Work:
    table, costs, odds, texts = world.solved, world.costs, world.log_odds, world.texts

    def solves(task: int, row: int) -> esel.Outcome:
        return esel.Outcome(bool(table[row, task]), cost=costs[row], signal=odds[row, task] + (task * row) % 7)

    return selecting(world, solves=solves, objective="cost", text=texts.__getitem__, concurrency=1)


def selecting_in_a_loop(world: World) -> Work:
    call = selecting(world)
    assert isinstance(call, partial)
    return lambda: asyncio.run(esel.aselect(*call.args, **call.keywords))


def auditing(world: World) -> Work:
    table, committees = world.solved, [[0, 1, 2], [3, 4, 5]]
    return partial(
        esel.audit, range(world.m), range(world.n), committees, solves=lambda task, row: table[row, task] > 0
    )


def formulas(world: World) -> Work:
    solved, scores, formulas = world.solved, world.scores, esel.objectives
    ours, theirs, weights = [0, 1, 2], [3, 4, 5], [1 / world.m] * world.m
    return lambda: (
        formulas.coverage(solved, ours),
        formulas.win(scores, ours, theirs),
        formulas.rival_coverage(scores, ours),
        formulas.theta(scores, ours),
        formulas.phi(scores, ours, weights),
        formulas.lottery_value(scores, [ours, theirs]),
    )


def instances(world: World) -> Work:
    made = esel.instances
    families = (made.hidden_best, made.hidden_rival, made.hidden_winner)
    return lambda: (
        [family(world.m, world.n, 0.1).shape for family in families],
        made.rescue_gaps([0.1] * world.m, world.n).shape,
        made.specialists(world.m, world.n).shape,
        made.cyclic(world.m),
        made.non_submodular(),
    )


CASES = {
    "load-parquet": loading(".parquet"),
    "load-csv": loading(".csv"),
    "load-jsonl": loading(".jsonl"),
    "convert-parquet": converting(".parquet"),
    "convert-csv": converting(".csv"),
    "convert-jsonl": converting(".jsonl"),
    "select": on_table("select -k 3"),
    "select-10": on_table("select -k 10"),
    "select-budget": on_table("select -k 3 --budget 10%"),
    "select-tolerance": on_table("select -k 3 --tolerance 0.02"),
    "select-adaptive-greedy": on_table("select -k 3 --method adaptive-greedy"),
    "select-score": on_table("select -k 3 --feedback score", "scores"),
    "select-score-10": on_table("select -k 10 --feedback score", "scores"),
    "select-pairwise": on_table("select -k 3 --feedback pairwise", "scores"),
    "select-pairwise-budget": on_table("select -k 3 --feedback pairwise --budget 5%", "scores"),
    "select-minimax": on_table("select -k 3 --feedback pairwise --method minimax --epsilon 0.35", "scores"),
    "select-battles": Case(lambda world: command("select", world.battles(), "-k", 3)),
    "select-out": Case(lambda world: command("select", world.table(), "-k", 3, "--out", world.folder / "select-out")),
    "policy-vote": on_table("select -k 3 --objective accuracy", "solved", "cost", "answer"),
    "policy-router": on_table("select -k 3 --objective cost", "solved", "cost", "text"),
    "policy-signal": on_table("select -k 3 --objective cost", "solved", "cost", "signal"),
    "policy-budget": on_table(
        "select -k 3 --objective cost --budget 25%", "solved", "cost", "answer", "text", "signal"
    ),
    "opt": on_table("opt -k 1-5"),
    "opt-score": on_table("opt -k 5 --feedback score", "scores"),
    "opt-pairwise": on_table("opt -k 3 --feedback pairwise", "scores"),
    "opt-scan": on_table("opt -k 3 --top 10"),
    "audit": on_table("audit --committee model-0,model-1,model-2 --committee model-3,model-4,model-5"),
    "sweep": Case(sweeping),
    "init-tasks": Case(
        lambda world: command("init", world.task_file(), "--out", world.folder / "of-tasks.yaml"), by_candidates=False
    ),
    "init-log": Case(
        lambda world: command("init", world.log(), "--out", world.folder / "of-log.yaml"), by_candidates=False
    ),
    "dry-run": Case(lambda world: running(world, world.folder / "dry-run", "--dry-run")),
    "run": Case(lambda world: running(world, world.folder / "run")),
    "run-resumed": Case(lambda world: running(world, unfinished(world.folder / "run")), "run"),
    "run-finished": Case(lambda world: running(world, world.folder / "run"), "run"),
    "status": on_folder("status {}"),
    "answers": on_folder("answers {}"),
    "answers-out": on_folder("answers {} --out {}/answers.jsonl"),
    "report": on_folder("report {}"),
    "export": on_folder("export {}"),
    "export-table": on_folder("export {}", "select-out"),
    "serve": Case(starting_a_server, "run"),
    "check": on_folder("check {}"),
    "challenge": Case(challenging, "run"),
    "esel.select": Case(lambda world: selecting(world, world.folder / "async")),
    "esel.select-resumed": Case(lambda world: selecting(world, unfinished(world.folder / "async")), "esel.select"),
    "esel.select-rounds": Case(lambda world: selecting(world, world.folder / "rounds", schedule="rounds")),
    "esel.select-rounds-resumed": Case(
        lambda world: selecting(world, unfinished(world.folder / "rounds"), schedule="rounds"), "esel.select-rounds"
    ),
    "esel.select-compare": Case(comparing),
    "esel.select-policy": Case(selecting_a_policy),
    "esel.aselect": Case(selecting_in_a_loop),
    "esel.audit": Case(auditing),
    "esel.replay": Case(lambda world: partial(esel.replay, world.solved, 3)),
    "esel.optimum": Case(lambda world: partial(esel.optimum, world.solved, 3)),
    "esel.objectives": Case(formulas),
    "esel.instances": Case(instances),
}
