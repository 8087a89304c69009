"""The exhaustive scan on synthetic tables: against a bare bit-counting loop, on one and two workers, and at scale."""

import math
import os
import time
from functools import partial

import numpy as np
import psutil

import esel
from common import load, timed
from esel.selection.exact.compiled import kernel, popcount
from esel.selection.exact.instance import Question, Words
from esel.selection.exact.scan import Scan
from esel_actors.cluster import connected
from esel_actors.pool import run_on_pool

RNG = np.random.default_rng(0)


@kernel
def _or_and_count(words: Words, passes: int) -> int:
    total = 0
    for mask in range(passes):
        for place in range(len(words)):
            total += popcount(words[place] | np.uint64(mask))
    return total


def ceiling() -> float:
    """Words a second of a loop that only ORs and counts bits, in 16 kB."""
    words = RNG.integers(0, 2**63, 2048).astype(np.uint64)
    return 2048 * 200_000 / timed(partial(_or_and_count, words, 200_000), repeats=3, clock=time.process_time)[0]


def scan_of(m: int, n: int, k: int) -> Scan:
    """So sparse that every member newly covers many tasks."""
    return Scan(Question((RNG.random((m, n)) < 0.15).astype(np.int8), "binary", k, []), 10)


def rate(work: Scan) -> float:
    """Committees a CPU second, over five shards spread through the whole."""
    work.solver((0, 1))
    shards = [work.shard(work.n_shards * part // 5) for part in range(5)]
    seconds, _ = timed(lambda: [work.solver(shard) for shard in shards], clock=time.process_time)
    return sum(length for _, length in shards) / seconds


def on_pool(workers: int) -> tuple[float, float]:
    """Seconds for the paper's coverage scan, at the rate once all workers run; and a worker's most memory, in MB."""
    work = scan_of(89, 494, 7)
    marks: list[tuple[float, int]] = []
    memory = [0.0]

    def tick(state: str) -> bool:
        if state == f"{workers} workers" and (done := work.progress()[0]) and (not marks or done > marks[-1][1]):
            marks.append((time.perf_counter(), done))
            if len(marks) % 8 == 0:
                family = psutil.Process().children(recursive=True)
                memory.extend(each.memory_info().rss for each in family if "PoolWorker" in "".join(each.cmdline()))
        return not work.finished

    run_on_pool(work, workers, None, tick)
    assert work.histogram.total() == work.total
    (began, before), (ended, after) = marks[3], marks[-3]
    return work.total * (ended - began) / (after - before), max(memory) / 1e6


def main() -> None:
    for m, n, k in ((89, 494, 7), (89, 4940, 7), (1000, 494, 4)):
        work = scan_of(m, n, k)
        speeds, limits = np.array([(rate(work), ceiling()) for _ in range(5)]).T  # in turns, as the CPU's speed varies
        share = np.median(speeds * work.words_each / limits)
        print(
            f"{m} x {n}, k = {k}: {np.median(speeds):.3g} committees/s, {share:.0%} of {np.median(limits):.2g} words/s"
        )
    if os.environ.get("ESEL_DATA"):
        speed = rate(Scan(Question(load("synthetic-specialists")[:, ::4].astype(np.int8), "binary", 7, []), 10))
        print(f"Every fourth task of synthetic-specialists, k = 7: {speed:.3g} committees/s")
    scores = RNG.random((37, 108))
    seconds, _ = timed(partial(esel.optimum, scores, 7, method="exhaustive"), clock=time.process_time)
    print(f"Theta, 37 x 108, k = 7: {math.comb(37, 7):,} committees in {seconds:.2f} s")
    with connected(num_cpus=2):
        (one, memory), (two, _) = on_pool(1), on_pool(2)
    print(f"C(89, 7) x 494: {one:.1f} s on one worker, {two:.1f} s on two ({one / two:.2f}x), {memory:.0f} MB each")


if __name__ == "__main__":
    main()
