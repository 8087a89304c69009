"""Theta to a tolerance: search, then rank the top of each task until no rival committee can be far ahead.

Candidates that are not yet told apart count as tied for the rivals, and as unbeaten for our committee. Where the
tolerance is wide or the budget short, it ranks a random sample of the tasks first, and doubles that until it is enough.
"""

import bisect
import itertools
import operator
from collections.abc import Callable
from functools import partial

import numpy as np

from esel import objectives
from esel.core.budget import sort_comparisons
from esel.core.errors import plural
from esel.core.outcomes import Indices, Scores
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.feedback.protocol import Asking, Ending, Exhausted
from esel.selection.problem import Problem
from esel.selection.selectors.budgeted_pairwise import budgeted_pairwise
from esel.selection.selectors.certificates import attempt
from esel.selection.selectors.erm import in_order_of_gain, solve
from esel.selection.selectors.runners_up import record_runners_up
from esel.selection.selectors.sorting import KnownComparisons, Ranking, as_scores
from esel.selection.selectors.transitivity import SPOT_CHECKS

COMPARISONS = 2  # for a candidate on a task, until that has been measured
LARGEST_SAMPLE = 0.6  # of the tasks; beyond it, all are ranked
SPREAD = 6  # standard deviations between the two ends of a sample's bound, about
DEEPER_AFTER = 3  # rivals; then the depth that is sorted on every task doubles


def certified_theta(board: PairBoard, problem: Problem) -> Asking[Ending]:
    meter, each = board.meter, board.calls_per_query
    grid = board.n_tasks * each.of_task(board.m, sort_comparisons(board.m))
    with meter.keeping(int(min(meter.available / 2, SPOT_CHECKS * each.verdict))):
        yield from attempt.search(board, problem, budgeted_pairwise, grid)
        gap, obstacle, limited = yield from _prove(board, problem)
    return attempt.conclude(board, problem, gap, obstacle, limited=limited)


def _prove(board: PairBoard, problem: Problem) -> Asking[tuple[int, str, bool]]:
    """Returns the gap in tasks, what kept it from being smaller, and whether that was a cap."""
    meter, tolerated, gap = board.meter, attempt.tolerated_tasks(problem), board.n_tasks
    delta, keys = attempt.begin(board, problem)
    price: float = board.n_tasks * board.calls_per_query.of_task(board.m, COMPARISONS * board.m)  # of all the tasks
    shares, paid_before = _shares(board, problem, meter.available / price), meter.distinct
    for share in shares:
        if not len(tasks := np.flatnonzero(keys < share)):
            continue
        if gap < board.n_tasks and share * price > meter.available + meter.distinct - paid_before:
            return gap, "the budget ended the run first", True
        sample = _Sample(board, problem, tasks, share, delta / (2 * len(shares)))
        try:
            yield from sample.prove(tolerated)
        except Exhausted as cap:
            return sample.conclude(gap), f"{cap} ended the run first", True
        finally:
            meter.read(candidate=int(min(sample.comparisons, meter.reads_left)))
        if (gap := sample.conclude(gap)) <= tolerated or not sample.searched:
            break
        price = (meter.distinct - paid_before) / share
    if not sample.searched:
        return gap, attempt.TOO_MANY, False
    return gap, f"{plural(sample.unplaced, 'answer')} could not be ranked, for want of a comparison", False


def _shares(board: PairBoard, problem: Problem, affordable: float) -> list[float]:
    """Of the tasks, in each sample. The first is the least that may do, or the most that the budget pays for."""
    rates = board.estimates.rival_rates
    losses = 10 + board.n_tasks * (1 - (0.5 if rates is None else float(np.nanmin(rates))))
    enough = 1 / (1 + attempt.tolerated_tasks(problem) ** 2 / (SPREAD**2 * losses))
    first = min(1 if enough > LARGEST_SAMPLE or problem.settings.min_k else enough, affordable)
    first = max(first, 1 / board.n_tasks)
    doubled = (first * 2**step for step in itertools.count(1))
    return [*[first] * (first < 1), *itertools.takewhile(lambda share: share <= LARGEST_SAMPLE, doubled), 1]


class _Sample:
    """Owns the rankings of some tasks, and what they prove. Losses are tasks on which a rival beats every member."""

    def __init__(self, board: PairBoard, problem: Problem, tasks: Indices, share: float, delta: float) -> None:
        """Each task had the chance `share` of being among these. Each of the two bounds may fail with `delta`."""
        self._board, self._problem, self._share, self._delta = board, problem, share, delta
        self._pool = np.array(
            list(dict.fromkeys([*board.committee, *(board.estimates.singles or ()), *range(board.m)]))
        )
        self._places = np.argsort(self._pool)
        self._ranking = Ranking(board, self._pool, tasks, KnownComparisons(board))
        self._best = {len(board.committee): list(board.committee)}
        self._depth, self._fewest, self.searched = 1, 0, True  # `_fewest`: losses that every rival committee has

    @property
    def comparisons(self) -> int:
        return self._ranking.comparisons

    @property
    def unplaced(self) -> int:
        return int(np.isnan(self._ranking.places()).sum())

    def prove(self, tolerated: int) -> Asking[None]:
        settings, best = self._problem.settings, self._best
        yield from self._settle(best[settings.k])
        yield from self._tighten(settings.k, lambda: self._most_losses(best[settings.k]) - tolerated)
        smallest = max(settings.min_k or settings.k, len(self._problem.included))
        for size in range(smallest, settings.k if self._share == 1 else 0):
            yield from self._tighten(size, lambda: self._most_losses(best[settings.k]) + tolerated + 1)
            if (
                size in best
                and (losses := self._most_losses(best[size])) <= self._most_losses(best[settings.k]) + tolerated
            ):
                yield from self._tighten(settings.k, partial(operator.sub, losses, tolerated))
                if losses - self._fewest <= tolerated:
                    return

    def conclude(self, earlier_gap: int) -> int:
        """Seat the best that this sample supports, unless an earlier one proved more. Returns the gap."""
        board, problem, k = self._board, self._problem, self._problem.settings.k
        if not self._fewest:
            self._strongest(k)
        gaps = {size: self._most_losses(members) - self._fewest for size, members in sorted(self._best.items())}
        size = next((size for size, gap in gaps.items() if gap <= attempt.tolerated_tasks(problem)), k)
        if gaps[size] >= earlier_gap:
            return earlier_gap
        scores, members = as_scores(self._ranking.places()), self._best[size]
        board.committee[:] = in_order_of_gain(scores, members, problem, self._pool)
        board.estimates.rival_rates = objectives.rival_coverage(scores, self._places[members].tolist())[self._places]
        record_runners_up(board, problem, scores, self._pool)
        return gaps[size]

    def _tighten(self, size: int, enough: Callable[[], int]) -> Asking[None]:
        """Rank until every committee of this size is shown to have `enough` losses, or the best of them is known."""
        for count in itertools.count(1):
            rival, fewest = self._strongest(size)
            if fewest >= enough() or not self.searched:
                return
            if count % DEEPER_AFTER == 0:
                self._depth *= 2
            before = self.comparisons
            yield from self._settle(rival)
            # A sample's bound is for the committee that was seated before the sample was drawn.
            if self._share == 1:
                self._best[size] = min(self._best.get(size, rival), rival, key=self._most_losses)
            if self.comparisons == before:
                return

    def _settle(self, committee: list[int]) -> Asking[None]:
        """Sort each task down to the committee's best member."""
        ranking, members = self._ranking, self._places[committee]
        while (yield from ranking.refine(np.maximum(self._depth, ranking.above[:, members].min(axis=1) + 1), 0)):
            pass

    def _scores(self) -> Scores:
        """Those without a place come last."""
        return np.ascontiguousarray(-np.nan_to_num(self._ranking.places(), nan=self._board.m).T)

    def _strongest(self, size: int) -> tuple[list[int], int]:
        """The committee that may be best, and the fewest losses that any of its size can have over all tasks."""
        problem, scores = self._problem, self._scores()
        rival, self.searched = problem.included, True
        if size > len(rival):
            rival, self.searched = solve(scores, problem, size, self._pool)
        seen = int((scores > scores[self._places[rival]].max(axis=0)).sum(axis=1).max()) * self.searched
        seen -= int(np.sort(np.isnan(self._ranking.places()).sum(axis=0))[-size:].sum())  # these might have been first
        fewest = _fewest_in_all(max(0, seen), self._share, self._delta / self._board.m, self._board.n_tasks)
        if size == problem.settings.k:
            self._fewest = max(self._fewest, fewest)
        return rival, fewest

    def _most_losses(self, committee: list[int]) -> int:
        """Over all tasks, against its worst rival."""
        ranking, scores, members = self._ranking, self._scores(), self._places[committee]
        best = scores[members].max(axis=0)
        covered = ((best > scores) | ((best == scores) & ~ranking.unsettled().T)) & ~np.isnan(ranking.places().T)
        seen = int(np.delete(~covered, members, axis=0).sum(axis=1).max(initial=0))
        return _most_in_all(seen, self._share, self._delta, self._board.n_tasks) if len(members) < len(scores) else 0


def _fewest_in_all(seen: int, share: float, delta: float, n: int) -> int:
    """The least count of which a sample shows so many with a chance above `delta`. What it shows is binomial."""
    from scipy.special import bdtrc

    if share == 1 or not seen:
        return seen
    return bisect.bisect_left(range(n), True, lo=seen, key=lambda count: bool(bdtrc(seen - 1, count, share) > delta))


def _most_in_all(seen: int, share: float, delta: float, n: int) -> int:
    from scipy.special import bdtr

    if share == 1:
        return seen
    return (
        bisect.bisect_left(range(n + 1), True, lo=seen, key=lambda count: bool(bdtr(seen, count, share) <= delta)) - 1
    )
