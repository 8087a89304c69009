"""The exact optimum for k from 1 to 20, beside HiGHS, in CPU time on one core.

Needs ESEL_DATA. `--peers` adds OR-Tools CP-SAT and abcvoting at k = 7, and needs `pip install ortools abcvoting` in
an environment of its own. Each peer runs in a process of its own, and is stopped, and counted, at its limit.
"""

import argparse
import importlib
import math
import multiprocessing
import signal
import statistics
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

import esel
from common import BINARY, PAIRWISE, load, timed
from esel.selection.exact import milp
from esel.selection.exact.instance import Question
from esel.selection.objectives.registry import objective_for

SIZES, SHOWN = range(1, 21), (7, 10, 15, 20)
HIGHS_SECONDS, OTHERS_SECONDS = 30.0, 10.0
LEAD = 100  # at a k that is not shown, HiGHS is stopped once it has taken this many times as long as esel
Solver = Callable[[], list[int]]


def highs(question: Question) -> Solver:
    return lambda: milp.solve(question).members


def cp_sat(question: Question) -> Solver:
    """The integer program that HiGHS gets."""
    from ortools.sat.python import cp_model

    model, (m, n) = cp_model.CpModel(), question.scores.shape
    matrices = milp.model(question)
    variables = [*(model.new_bool_var("") for _ in range(matrices[0].shape[1] - 1)), model.new_int_var(0, n, "")]
    for rows in matrices:
        for start, end in zip(rows.indptr, rows.indptr[1:], strict=False):
            terms = [variables[column] for column in rows.indices[start:end]]
            model.add(cp_model.LinearExpr.weighted_sum(terms, rows.data[start:end].astype(int).tolist()) <= 0)
    model.add(sum(variables[:m]) == question.seats)
    model.maximize(variables[-1])
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1

    def solve() -> list[int]:
        solver.solve(model)
        return [row for row in range(m) if solver.value(variables[row])]

    return solve


def abcvoting(question: Question) -> Solver:
    """Chamberlin-Courant is coverage. The library has no rule for theta."""
    rules, preferences = (importlib.import_module(f"abcvoting.{name}") for name in ("abcrules", "preferences"))
    profile = preferences.Profile(len(question.scores))
    profile.add_voters([np.flatnonzero(column).tolist() for column in question.scores.T if column.any()])
    free = [name for name in rules.get_rule("cc").available_algorithms if "gurobi" not in name]
    return lambda: sorted(rules.compute_cc(profile, question.seats, algorithm=free[0], resolute=True)[0])


def _serve(peer: Callable[[Question], Solver], question: Question, limit: float, pipe: "Connection[Any, Any]") -> None:
    solve = peer(question)
    signal.setitimer(signal.ITIMER_PROF, limit)  # ends this process after so much CPU time
    pipe.send(timed(solve, clock=time.process_time))


def time_peer(peer: Callable[[Question], Solver], question: Question, best: float, limit: float) -> float:
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(peer, question, limit, theirs))
    process.start()
    process.join()
    if process.exitcode == -signal.SIGPROF:
        return limit
    assert process.exitcode == 0, peer
    seconds, committee = ours.recv()
    assert math.isclose(objective_for(question.feedback).value(question.scores, committee), best), peer
    return float(seconds)


def worded(seconds: float, limit: float) -> str:
    return f"over {limit:g} s" if seconds == limit else f"{seconds:.2g} s"


def by_score() -> None:
    solved, rng = load("synthetic-specialists"), np.random.default_rng(0)
    for noise in (0.1, 0.2, 0.4):
        scores = np.clip(0.25 + solved / 2 + rng.normal(0, noise, solved.shape), 0, 1)
        seconds, best = timed(partial(esel.optimum, scores, 10, feedback="score", time_limit=30))
        print(f"Noise {noise}: {100 * (best.upper_bound - best.value):.2f} points below the bound, in {seconds:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--scores", action="store_true", help="only how near the search by mean score gets in 30 s")
    peers = (given := parser.parse_args()).peers
    if given.scores:
        by_score()
        return
    shown = [k for k in SHOWN if k in given.sizes]
    print("| Table | " + " | ".join(f"k = {k}" for k in shown) + " |\n" + "| --- " * (1 + len(shown)) + "|")
    ratios = {}
    for name in (*BINARY, *PAIRWISE):
        scores, cells = load(name), []
        for k in given.sizes:
            seconds, best = timed(partial(esel.optimum, scores, k), repeats=5, clock=time.process_time)
            assert best.optimal
            question = Question(scores, best.feedback, k, [])
            limit = HIGHS_SECONDS if k in SHOWN else min(HIGHS_SECONDS, LEAD * seconds)
            theirs = time_peer(highs, question, best.value, limit)
            ratios[name, k] = theirs / seconds
            if k in SHOWN:
                cells.append(f"{1000 * seconds:.2g} ms; {worded(theirs, limit)}")
            if peers and k == SHOWN[0]:
                for peer in (cp_sat, abcvoting) if name in BINARY else (cp_sat,):
                    theirs = time_peer(peer, question, best.value, OTHERS_SECONDS)
                    cells[-1] += f"; {peer.__name__} {worded(theirs, OTHERS_SECONDS)}"
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
    for k in shown:
        mean = statistics.geometric_mean(ratios[name, k] for name in (*BINARY, *PAIRWISE))
        print(f"Against HiGHS at k = {k}, in the geometric mean: {mean:.0f}x")
    name, k = min(ratios, key=ratios.__getitem__)
    print(f"At worst: {ratios[name, k]:.1f}x, on {name} at k = {k}")


if __name__ == "__main__":
    main()
