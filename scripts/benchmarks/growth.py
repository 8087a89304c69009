"""CPU time and peak memory of every command and public function, and how they grow. For Linux.

    .venv/bin/python scripts/benchmarks/growth.py [PATTERN ...] [--candidates M] [--tasks N]

Each case runs at the usual size, at ten times the tasks and at ten times the candidates, each time in a process of its
own in which esel and its kernels are already loaded. Its figures are what it adds to that, with any processes that it
starts, such as Ray's. The row `start` has the time that loading takes. Inputs are synthetic, and models answer at once.
`esel run` and its dry run are also `esel.run` and `esel.dry_run`.
"""

import argparse
import asyncio
import cProfile
import gc
import importlib
import multiprocessing
import os
import pkgutil
import pstats
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from fnmatch import fnmatch
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import pyarrow

import esel
from growth_cases import CASES, Case
from growth_inputs import World
from throughput import serving

FORKS = multiprocessing.get_context("fork")
ROOT = Path(__file__).parents[2]
OPTIONAL = ("__main__", "inspect", "vllm", "cpu", "code_runner", "prelude", "math_check")  # modules that are not loaded


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def warm_up() -> None:
    for module in pkgutil.walk_packages(esel.__path__, "esel."):
        if not any(word in module.name for word in OPTIONAL):
            importlib.import_module(module.name)
    world = World(30, 300, Path())
    esel.replay(world.solved, 3, budget="20%")
    esel.replay(world.solved, 3, tolerance=0.1)
    esel.replay(world.scores, 3, feedback="pairwise", budget="5%")
    esel.optimum(world.solved, 3, top=3)
    esel.optimum(world.scores, 10, feedback="score")
    pyarrow.array([0])  # which imports pandas, if that is installed
    gc.freeze()


def _megabytes(key: str) -> float:
    return int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0]) * 1024 / 1e6


def _work(case: Case, world: World, pipe: "Connection[Any, Any] | None", profile: bool) -> None:
    """Without a pipe it only writes the inputs, so that the measurement cannot reuse the memory that this took."""
    stdout, log = os.fdopen(os.dup(1), "w"), os.open(world.folder / "output", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    os.dup2(log, 1)
    os.dup2(log, 2)
    work = case.prepare(world)
    if pipe:
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
        before, began = _megabytes("VmRSS") - _megabytes("RssFile"), time.process_time()
        with ExitStack() as stack:
            profiler = stack.enter_context(cProfile.Profile()) if profile else None
            work()
        pipe.send(Cost(time.process_time() - began, _megabytes("VmHWM") - _megabytes("RssFile") - before))
        if profiler:
            pstats.Stats(profiler, stream=stdout).sort_stats("cumulative").print_stats(60)
            stdout.flush()


def measure(case: Case, world: World, profile: bool = False) -> Cost:
    ours, theirs = FORKS.Pipe()
    seconds, most = dict[int, float](), 0.0  # of the processes that it starts, as last seen
    for pipe in (None, theirs):
        (process := FORKS.Process(target=_work, args=(case, world, pipe, profile))).start()
        while process.is_alive():
            process.join(0.2)
            with suppress(psutil.Error):
                family = psutil.Process(process.pid).children(recursive=True)
                seconds |= {each.pid: sum(each.cpu_times()[:2]) for each in family}
                most = max(most, sum(each.memory_info().rss for each in family) / 1e6)
        if process.exitcode:
            raise RuntimeError((world.folder / "output").read_text()[-2000:])
    own = ours.recv()
    return Cost(own.seconds + sum(seconds.values()), own.megabytes + most)


@contextmanager
def world_of(m: int, n: int) -> Iterator[World]:
    """With an endpoint on loopback, whose own time is not counted."""
    ours, theirs = FORKS.Pipe()

    async def answer(world: World) -> None:
        async with serving(world.reply) as url:
            theirs.send(url)
            await asyncio.Event().wait()

    with tempfile.TemporaryDirectory() as folder:
        world = World(m, n, Path(folder))
        (server := FORKS.Process(target=lambda: asyncio.run(answer(world)), daemon=True)).start()
        try:
            yield replace(world, url=ours.recv())
        finally:
            server.kill()


def command_seconds(*words: object, **options: Any) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *map(str, words)], check=True, capture_output=True, **options)
    return float(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)


def first_runs(byte_compiled: bool) -> tuple[float, float]:
    """The README's first command on a table, twice, from a copy of esel that has never run. pip byte-compiles it."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "esel", f"{folder}/esel", ignore=shutil.ignore_patterns("__pycache__"))
        if byte_compiled:
            command_seconds("-m", "compileall", folder)
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "NUMBA"))}
        words = "-m", "esel", "select", ROOT / "examples/synthetic/results.csv", "-k", 3
        first, second = (command_seconds(*words, cwd=folder, env=environment) for _ in range(2))
    return first, second


def show_start() -> None:
    print(f"start: esel --help takes {command_seconds('-m', 'esel', '--help'):.2f} s")
    for byte_compiled, how in ((True, "as pip installs it"), (False, "not byte-compiled")):
        first, second = first_runs(byte_compiled)
        print(f"start: a first esel select, {how}: {first:.2f} s and then {second:.2f} s, {first / second:.2f} times")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("patterns", nargs="*", default=["*"], help=f"such as 'policy-*', of: start {' '.join(CASES)}")
    parser.add_argument("--candidates", type=int, default=20, help="in the usual size")
    parser.add_argument("--tasks", type=int, default=1000, help="in the usual size")
    parser.add_argument("--grow", nargs="*", choices=("tasks", "candidates"), default=["tasks", "candidates"])
    parser.add_argument("--profile", action="store_true", help="also show where the time goes, which slows it")
    given = parser.parse_args()
    is_wanted: Callable[[str], bool] = lambda name: any(fnmatch(name, each) for each in given.patterns)  # noqa: E731
    if is_wanted("start"):
        show_start()
    if not (wanted := list(filter(is_wanted, CASES))):
        return
    warm_up()
    m, n = given.candidates, given.tasks
    sizes = [(m, n), *({"tasks": (m, 10 * n), "candidates": (10 * m, n)}[each] for each in given.grow)]
    print(f"| Case | {' | '.join(f'{m:,} x {n:,}' for m, n in sizes)} |\n{'| --- ' * (1 + len(sizes))}|", flush=True)
    with ExitStack() as stack:
        worlds, total = [stack.enter_context(world_of(*size)) for size in sizes], 0.0
        for name, case in CASES.items():
            if name not in wanted and name not in [CASES[each].after for each in wanted]:
                continue
            own = [world for world in worlds if case.by_candidates or world.m == m]
            costs = [measure(case, world, given.profile and name in wanted) for world in own]
            cells = [f"{cost.seconds:.2f} s, {cost.megabytes:.0f} MB" for cost in costs]
            cells[1:] = [
                f"{cell} ({cost.seconds / costs[0].seconds:.1f}x)"
                for cell, cost in zip(cells[1:], costs[1:], strict=True)
            ]
            print(f"| `{name}` | {' | '.join(cells + [''] * (len(worlds) - len(own)))} |", flush=True)
            total += sum(cost.seconds for cost in costs)
    print(f"In all, {total:.0f} CPU seconds.")


if __name__ == "__main__":
    main()
