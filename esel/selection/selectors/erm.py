"""Exhaustive elicitation: ask everyone on each task, then solve. ERM, greedy, the PTAS and top-k.

Without an `epsilon`, every selection task is used. With one, only as many as the theorem asks for are, taken
without replacement; Hoeffding's inequality holds for that too.
"""

import math
import sys
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from esel.core.budget import sort_comparisons
from esel.core.outcomes import SOLVED, UNKNOWN, Floats, Indices, Scores
from esel.selection.exact.best_score import best_by_score
from esel.selection.exact.instance import Question
from esel.selection.exact.small import without_compiling
from esel.selection.feedback.board import BinaryBoard, Board
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.feedback.protocol import Asking, Ending, Exhausted
from esel.selection.problem import Problem, check_costs
from esel.selection.selectors.estimates import (
    ONLY_THRESHOLDS,
    cautious_best,
    fill_seats,
    first_of,
    rates_alone,
    well_measured_of,
)
from esel.selection.selectors.runners_up import record_runners_up
from esel.selection.selectors.sorting import SORT_OVERHEAD, as_scores, sort
from esel.selection.selectors.unknown import UNDECIDED_PENALTY, credit_for_unknown

EPSILON = 0.1
C0 = 9.8217  # Charikar et al.: some committee of K has theta of at least 1 - C0 / K
MAX_SEARCH_SLICES = 2000  # a minute or two; counted in work, not time, so that a replay decides the same
CAUTIOUS_SLICES = 100
CELLS_A_SLICE = 10_000_000


def greedy_size(m: int, k: int, epsilon: float, delta: float) -> int:
    return math.ceil((2 - 1 / math.e) ** 2 / (2 * epsilon**2) * (math.log(math.comb(m, k)) + math.log(2 / delta)))


def solve(
    scores: Scores, problem: Problem, k: int, pool: Indices, slices: int = MAX_SEARCH_SLICES
) -> tuple[list[int], bool]:
    """The best `k` of the pool, whose scores these are, and whether that was proved."""
    included = [pool.tolist().index(row) for row in problem.included]
    costs = None if problem.costs is None or problem.settings.max_cost is None else problem.costs[pool]
    spare = check_costs(costs, problem.settings.max_cost, included, k)
    question = Question(scores, "pairwise" if problem.pairwise else "binary", k - len(included), included, costs, spare)
    if problem.scored and scores.dtype.kind == "f":
        best = best_by_score(question, slices * CELLS_A_SLICE)
        return pool[included + best.members].tolist(), best.bound is None
    # Of equally good committees the first found stays, so the search starts from those who are best alone.
    strongest = np.argsort(-scores.sum(axis=1), kind="stable")[:k].tolist()
    may_skip_numba = not problem.pairwise and slices == MAX_SEARCH_SLICES and "numba" not in sys.modules
    if may_skip_numba and (members := without_compiling(question, strongest)) is not None:
        return pool[included + members].tolist(), True
    from esel.selection.exact.lagrangian import LagrangianSearch
    from esel.selection.exact.relaxed import relaxed

    found = LagrangianSearch(question, relaxed(question), strongest, math.inf, dives=slices).found()
    return pool[included + found.members].tolist(), found.bound == found.count


def _elicit(board: Board, count: int) -> Asking[Scores]:
    """Everyone's scores on the first `count` tasks, or on as many as the caps allow."""
    meter, everyone = board.meter, np.arange(board.m)
    meter.contenders = board.m
    if isinstance(board, BinaryBoard):
        tasks = np.arange(int(min(count, board.affordable_tasks(), meter.reads_left / board.m)))
        # Less than one task is better spent than kept.
        yield from board.buy_block(everyone, tasks if len(tasks) else np.arange(1))
        if not len(tasks) or (board.has_gaps and len(tasks) < count):  # most of what is known lies past the gaps
            raise Exhausted("a cap")
        meter.read(candidate=board.m * len(tasks))
        if board.scores is not None:
            return np.nan_to_num(board.known_scores(everyone, tasks))
        return np.ascontiguousarray(board.cells[:, tasks] == SOLVED, dtype=np.int8)
    assert isinstance(board, PairBoard)
    reads = sort_comparisons(board.m)
    count, price = (
        int(min(count, max(1, meter.reads_left / reads))),
        SORT_OVERHEAD * board.calls_per_query.of_task(board.m, reads),
    )
    parts: list[Floats] = []
    done, before = 0, meter.distinct
    with suppress(Exhausted):
        while done < count:
            # A batch that overruns is lost whole, so the first, whose price is a guess, risks only half the money.
            tasks = np.arange(done, int(min(count, done + max(1, meter.budget / price / (1 if done else 2)))))
            places = yield from sort(board, everyone, tasks)
            meter.read(candidate=reads * len(tasks))
            parts.append(places)
            done += len(tasks)
            price = max(1, 1.1 * (meter.distinct - before) / done)
    if not parts:
        raise Exhausted("a cap")
    return as_scores(np.concatenate(parts))


def _sampled(
    board: Board, problem: Problem, size: Callable[[int, int, float, float], int] | None, ratio: str
) -> Asking[tuple[Scores, Callable[..., Ending]]]:
    """The scores, and a function that words the guarantee unless it is given a reason not to."""
    settings = problem.settings
    epsilon = settings.epsilon or (EPSILON if settings.constants == "theorem" else None)
    count = min(
        board.n_tasks, size(board.m, settings.k, epsilon, settings.delta) if size and epsilon else board.n_tasks
    )
    scores = yield from _elicit(board, count)
    whole, cut = scores.shape[1] == board.n_tasks, scores.shape[1] < count
    name = problem.objective.name
    claim = f"{name} is at least {ratio}that of the best committee" + ("" if whole else f", less {epsilon}")
    if whole and not ratio:
        more = "covers more" if problem.feedback == "binary" and not problem.scored else f"has a higher {name}"
        claim = f"no committee of this size {more}"

    def ending(*reasons: str | bool) -> Ending:
        short = cut and f"a cap allowed only {scores.shape[1]:,} of the {count:,} tasks that it needs"
        unknown = board.saw_unknown and "some outcomes are unknown"
        return Ending.promising(claim, None if whole else settings.delta, short, unknown, *reasons, limited=cut)

    return scores, ending


def _seat(board: Board, problem: Problem, scores: Scores, k: int) -> bool:
    committee, proved = solve(scores, problem, k, np.arange(board.m))
    board.committee[:] = in_order_of_gain(scores, committee, problem, np.arange(board.m))
    if k == problem.settings.k:
        _record(board, problem, scores)
    return proved


def _seat_cautiously(board: BinaryBoard, problem: Problem, scores: Scores) -> None:
    """`scores` has 0 where the outcome is unknown."""
    fill_seats(board, problem)
    pool = np.union1d(well_measured_of(np.arange(board.m), board, problem), board.committee)
    scores, unknown = scores[pool], board.cells[pool, : scores.shape[1]] == UNKNOWN
    gains = np.where(unknown, credit_for_unknown(board.cells)[pool, None].astype(np.float32), scores.astype(np.float32))
    starts = [board.committee, solve(scores, problem, problem.settings.k, pool, CAUTIOUS_SLICES)[0]]
    board.committee[:] = in_order_of_gain(scores, cautious_best(gains, unknown, starts, problem, pool), problem, pool)


def in_order_of_gain(scores: Scores, committee: list[int], problem: Problem, pool: Indices) -> list[int]:
    place = {row: place for place, row in enumerate(pool.tolist())}
    ordered = problem.included
    while rest := [row for row in committee if row not in ordered]:
        values = [problem.objective.value(scores, [place[each] for each in (*ordered, row)]) for row in rest]
        ordered.append(rest[int(np.argmax(values))])
    return ordered


def _record(board: Board, problem: Problem, scores: Scores) -> None:
    board.estimates.rival_rates = problem.objective.rival_rates(scores, board.committee)
    if problem.pairwise:
        board.estimates.singles = np.argsort(-scores.sum(axis=1), kind="stable").tolist()


def erm(board: Board, problem: Problem, *, whole: bool = False) -> Asking[Ending]:
    scores, ending = yield from _sampled(board, problem, None if whole else problem.objective.sample_size, "")
    if isinstance(board, BinaryBoard) and board.saw_unknown:
        _seat_cautiously(board, problem, scores)
        return ending()
    proved = _seat(board, problem, scores, problem.settings.k)
    record_runners_up(board, problem, scores, np.arange(board.m))
    return ending(not proved and "the search was too large to finish")


def greedy(board: BinaryBoard, problem: Problem) -> Asking[Ending]:
    _, ending = yield from _sampled(board, problem, greedy_size, "(1 - 1/e) times ")
    fill_seats(board, problem)
    return ending(problem.scored and ONLY_THRESHOLDS)


def ptas(board: PairBoard, problem: Problem) -> Asking[Ending]:
    """`epsilon` is the paper's gamma. Past C0 / gamma members, any will do."""
    gamma, k = problem.settings.epsilon or EPSILON, problem.settings.k
    scores = yield from _elicit(board, board.n_tasks)
    proved = _seat(board, problem, scores, min(k, len(board.committee) + math.ceil(C0 / gamma)))
    cut = scores.shape[1] < board.n_tasks
    return Ending.promising(
        f"theta is at least {1 - gamma:g} times that of the best committee",
        None,
        cut and "a cap left some tasks unranked",
        gamma >= 1 and "it needs epsilon below 1",
        board.saw_unknown and "some outcomes are unknown",
        not proved and "the search was too large to finish",
        limited=cut,
    )


def top_k(board: Board, problem: Problem) -> Asking[Ending]:
    """The best alone: by accuracy, or by mean rank (Borda), where ties share the better rank."""
    scores = yield from _elicit(board, board.n_tasks)
    merit = scores.sum(axis=1)
    if isinstance(board, BinaryBoard) and problem.scored:
        merit = merit + (credit_for_unknown(board.cells) - UNDECIDED_PENALTY) * (board.cells == UNKNOWN).sum(axis=1)
    elif isinstance(board, BinaryBoard):
        merit = rates_alone(board)
    board.committee[:] = first_of(np.argsort(-merit, kind="stable").tolist(), problem)
    _record(board, problem, scores)
    return Ending(scores.shape[1] < board.n_tasks, False, "top-k is a baseline, and carries no guarantee.")
