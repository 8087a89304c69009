"""Pairwise selection on a fixed number of paid queries: rank a pool that shrinks, and solve among the survivors.

Each wave ranks the pool on the next tasks, finds the best committee on all tasks so far, and keeps it with the
candidates that beat it most often. Those are both its worst rivals and its likeliest improvements. Only the top of
a ranking bears on theta, so the rest is left unsorted, and a wave that runs out of rounds or money still counts.
Comparisons that were paid for earlier give its first rankings.
"""

import itertools
import math
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from esel import objectives
from esel.core.budget import sort_comparisons
from esel.core.outcomes import Indices, Scores
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.feedback.protocol import Asking, Ending, Exhausted
from esel.selection.problem import Problem
from esel.selection.selectors.elimination import ENDLESS
from esel.selection.selectors.erm import MAX_SEARCH_SLICES, in_order_of_gain, solve
from esel.selection.selectors.estimates import NO_GUARANTEE, first_of
from esel.selection.selectors.runners_up import record_runners_up
from esel.selection.selectors.sorting import KnownComparisons, Ranking, as_scores
from esel.selection.selectors.standings import Standings, with_guesses

ROUNDS_A_SEAT = 80
WAVES, SHRINKING_WAVES = 12, 0.8  # the share of them over which the pool falls to 2k + 4
FEWEST_ROUNDS = 4  # in a wave
FEWEST_WAVES, FILLS_A_WAVE = 4, 2  # where batches overlap
STRAGGLERS = 0.1  # the share of a wave's tasks that it may then leave to the next
AIM = 0.2  # once the pool is in order of merit, pivots come from this far down
NEAR_MISS = 0.5  # matching the second-best member counts for this much of beating the best
SEARCH_SLICES = 20
FEW_TASKS = 30
MOST_ATTEMPTS = 4  # at proving the optimum from the tops of the rankings alone


def budgeted_pairwise(board: PairBoard, problem: Problem) -> Asking[Ending]:
    meter, calls_per_query, k = board.meter, board.calls_per_query, problem.settings.k
    last_round, paid = (
        meter.rounds + int(min(meter.rounds_left, ENDLESS if meter.overlaps else ROUNDS_A_SEAT * k)),
        KnownComparisons(board),
    )
    spent = calls_per_query.of_task(int(board.answered.sum()), len(paid.tasks))
    if board.n_tasks * calls_per_query.of_task(board.m, sort_comparisons(board.m)) <= _money(board) + spent:
        return (yield from _exactly(board, problem, last_round, paid))
    waves = max(1, min(WAVES, (rounds := last_round - meter.rounds) // FEWEST_ROUNDS))
    if meter.overlaps and (conditions := meter.conditions):  # a wave should fill the workers several times
        filling = min(WAVES, _money(board) / (FILLS_A_WAVE * conditions.capacity))
        waves = FEWEST_WAVES if conditions.taking_turns else max(FEWEST_WAVES, int(filling))
    each = min(3.0, 0.75 * max(1, rounds))  # comparisons for a candidate on a task, as last seen
    standings = Standings(board, paid, problem.settings.seed)
    if spent:
        _take_up(board, problem, standings, spent, calls_per_query.answer + each * calls_per_query.verdict)
    start, seated_on = len(standings.pool), 0

    def reseat() -> int:
        if (count := standings.complete) != seated_on:
            scores = standings.scores()
            _seat_the_best(board, problem, scores, standings.pool, SEARCH_SLICES)
            standings.keep(_by_usefulness(scores, np.isin(standings.pool, board.committee)))
        return count

    seated_on = reseat()
    for wave in range(waves):
        money, price = _money(board), calls_per_query.answer + each * calls_per_query.verdict
        if seated_on == board.n_tasks or ((wave or seated_on) and money < price):
            break
        planned = _planned(start, k, wave / (SHRINKING_WAVES * waves)) if seated_on else start
        rich = money / price / (board.n_tasks - seated_on)  # nobody is dropped whom the money could carry to the end
        size = meter.contenders = round(min(len(standings.pool), max(planned, rich)))
        standings.keep(np.arange(size))
        seated_on = reseat()
        tasks = standings.next_tasks(money / (waves - wave) / (size * price), each, at_least=not seated_on)
        if not len(tasks):
            continue
        ranking = Ranking(board, standings.pool, tasks, KnownComparisons(board) if meter.overlaps else paid)
        members = np.arange(k) if seated_on else None  # they lead the pool
        left_over = min(len(tasks) - 1, math.ceil(STRAGGLERS * len(tasks))) if wave < waves - 1 else 0
        rounds = (last_round - meter.rounds) // (waves - wave)
        finished = yield from _rank_the_top(board, ranking, members, rounds, left_over)
        if not (seated_on or board.n_compared > len(paid.tasks) or (finished and ranking.comparisons)):
            return Ending(True, False, NO_GUARANTEE)  # with nothing ranked, a lot would pass for evidence
        each = max(0.5, ranking.comparisons / len(tasks) / size)
        standings.add(tasks, ranking, np.asarray(~(finished & ranking.waiting.any(axis=1))))
        seated_on = reseat()
        if not finished:
            break
    record_runners_up(board, problem, standings.scores(), standings.pool)
    return Ending(True, False, NO_GUARANTEE)


def _planned(start: int, k: int, progress: float) -> float:
    return float(start * ((2 * k + 4) / start) ** min(1, progress))


def _take_up(board: PairBoard, problem: Problem, standings: Standings, spent: float, price: float) -> None:
    """Go on with the pool that one run on the old and the new money together would have had by now.

    Candidates that are new, or back from an outage, join it, unless that would trade many ranked tasks for a handful.
    """
    money, counts, k = _money(board), standings.tasks_ranked(), problem.settings.k
    counts[sorted(board.failures.returned)] = 0
    order, new = np.argsort(-counts, kind="stable"), np.flatnonzero(counts == 0)
    size = min(board.m - len(new), round(_planned(board.m, k, spent / (spent + money) / SHRINKING_WAVES)))
    if size <= k:
        return
    fewest = counts[order[size - 1]]
    joining = new if money >= price * (1 if fewest < FEW_TASKS else FEW_TASKS * (len(new) + k)) else new[:0]
    feasible = first_of(order.tolist(), problem)
    standings.keep(np.unique([*feasible, *np.flatnonzero(counts >= fewest), *joining]))
    board.estimates.untried = np.setdiff1d(new, standings.pool).tolist()


def _money(board: PairBoard) -> float:
    return min(board.meter.available, board.meter.reads_left * max(1, board.calls_per_query.verdict))


def _exactly(board: PairBoard, problem: Problem, last_round: int, paid: KnownComparisons) -> Asking[Ending]:
    """With money for every ranking: the optimum, for less.

    Those not yet told apart count as tied, which flatters every committee. So once the best committee by that count
    has its own value settled, none can be better.
    """
    pool, members = np.arange(board.m), None
    ranking = Ranking(board, pool, np.arange(board.n_tasks), paid)
    for attempt in itertools.count():
        if attempt == MOST_ATTEMPTS:
            members = np.arange(0)  # nobody, so that all is sorted
        finished = yield from _rank_the_top(board, ranking, members, last_round - board.meter.rounds)
        scores = as_scores(ranking.places())
        proved = _seat_the_best(board, problem, scores, pool, MAX_SEARCH_SLICES)
        members = np.array(board.committee)
        if not (cut := bool(ranking.unsettled(_depth(ranking, members)).any())):
            break
        if not finished or board.meter.rounds >= last_round:
            scores = as_scores(with_guesses(ranking, np.empty((0, board.m)), problem.settings.seed))
            _seat_the_best(board, problem, scores, pool, SEARCH_SLICES)
            break
    record_runners_up(board, problem, scores, pool)
    return Ending.promising(
        "no committee of this size has a higher theta",
        None,
        cut and "a cap left some rankings unfinished",
        board.saw_unknown and "some outcomes are unknown",
        not proved and "the search was too large to finish",
        limited=cut,
    )


def _depth(ranking: Ranking, members: Indices | None) -> Indices:
    """Down to the second-best member, which settles the committee's value and that of every single swap.

    Before there is a committee, it is the top quarter.
    """
    tasks, size = ranking.above.shape
    if members is None or not len(members):
        return np.full(tasks, max(1, size // 4) if members is None else size)
    return np.asarray(np.sort(ranking.above[:, members], axis=1)[:, :2].max(axis=1) + 1)


def _rank_the_top(
    board: PairBoard, ranking: Ranking, members: Indices | None, rounds: int, left_over: int = 0
) -> Asking[bool]:
    """Returns False if the money ran out. It may leave `left_over` tasks that only wait for pending comparisons."""
    made, known, finished = ranking.comparisons, board.n_compared, False
    with suppress(Exhausted):
        for _ in range(rounds):
            if not (yield from ranking.refine(_depth(ranking, members), 0.5 if members is None else AIM)):
                break
            if members is None:
                ranking.learn_order()
            waiting, unsettled = ranking.waiting.any(axis=1), ranking.unsettled(_depth(ranking, members)).any(axis=1)
            if 0 < waiting.sum() <= left_over and not (unsettled & ~waiting).any():
                break
        finished = True
    reads = max(ranking.comparisons - made, board.n_compared - known)
    board.meter.read(candidate=int(min(reads, board.meter.reads_left)))
    return finished


def _seat_the_best(board: PairBoard, problem: Problem, scores: Scores, pool: Indices, slices: int) -> bool:
    """Seat the pool's best committee and record what is known of it. Returns whether the search finished."""
    committee, proved = solve(scores, problem, problem.settings.k, pool, slices)
    board.committee[:] = in_order_of_gain(scores, committee, problem, pool)
    board.estimates.rival_rates = np.full(board.m, np.nan)
    board.estimates.rival_rates[pool] = objectives.rival_coverage(
        scores, np.flatnonzero(np.isin(pool, committee)).tolist()
    )
    singles = pool[np.argsort(-scores.mean(axis=1), kind="stable")].tolist()
    board.estimates.singles = list(dict.fromkeys([*singles, *(board.estimates.singles or ())]))  # survivors first
    return proved


def _by_usefulness(scores: Scores, members: NDArray[np.bool_]) -> Indices:
    ranked = np.sort(scores[members], axis=0)
    threat = (scores > ranked[-1]).mean(axis=1) + NEAR_MISS * (scores >= ranked[-2:][0]).mean(axis=1)
    return np.lexsort((-scores.mean(axis=1), -threat, ~members))
