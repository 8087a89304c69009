"""The paper's audits: how good is a given committee, and which of several is best?

The gap-adaptive audit is an elimination among the rivals for who beats the committee most often. Coverage is audited as
the case of one rival, who wins when no member solves the task.
"""

import math
from contextlib import suppress

import numpy as np

from esel import objectives
from esel.core.budget import sort_comparisons
from esel.core.outcomes import MISSED, UNASKED, Cells, Floats, Indices, TaskLabel
from esel.selection.estimation import score
from esel.selection.feedback.board import Board
from esel.selection.feedback.pair_board import MIRRORED, PairBoard
from esel.selection.feedback.protocol import Asking, Ending, Exhausted
from esel.selection.objectives.max_coverage import Coverage
from esel.selection.problem import Problem
from esel.selection.selectors.draws import Draws
from esel.selection.selectors.elimination import Elimination, draws_for, radius
from esel.selection.selectors.sorting import SORT_OVERHEAD, as_scores, sort

EPSILON = 0.05
FIRST_DRAWS, GROWTH = 8, 1.3  # of the steps in which several committees share a budget


def fixed_size(rivals: int, epsilon: float, delta: float) -> int:
    return math.ceil(math.log(2 * rivals / delta) / (2 * epsilon**2))


def family_size(constraints: int, epsilon: float, delta: float) -> int:
    return math.ceil(2 * math.log(2 * constraints / delta) / epsilon**2)


class Audit:
    """One committee's audit, which can be paused and resumed. It is its elimination's `DrawSource`."""

    def __init__(self, board: Board, committee: list[int], seed: int, delta: float, *, adaptive: bool) -> None:
        self._board, self._committee, self._delta, self._adaptive = board, committee, delta, adaptive
        self.rivals = np.delete(np.arange(board.m), committee) if isinstance(board, PairBoard) else np.arange(1)
        self._elimination = Elimination(self.rivals, 0 if adaptive else 2, delta, ends_alone=False)
        self._draws, self._drawn = Draws(seed, "audit", board.n_tasks), 0
        self._tried = 0  # draws, with those of a batch that is under way
        self.waiting: Indices = np.empty(0, dtype=np.intp)
        self._champions = np.zeros(board.n_tasks, dtype=np.intp)
        self._doubtful = np.zeros(board.n_tasks, dtype=np.bool_)

    def refine(self, draws: int) -> Asking[None]:
        try:
            yield from self._elimination.run(self, draws, self._board.meter)
        except Exhausted:
            self._use_what_was_bought(draws)
            raise

    def _use_what_was_bought(self, draws: int) -> None:
        """The draws of the batch that was cut, up to the last task that was begun. The undecided widen the interval."""
        board, elimination = self._board, self._elimination
        if isinstance(board, PairBoard):
            begun = (self.look(elimination.active, self.waiting) != UNASKED).all(axis=0)
        else:
            self.waiting = self._draws.read(elimination.r, self._tried - elimination.r)
            begun = (board.block(self._committee, self.waiting) != UNASKED).any(axis=0)
        firsts = np.unique(self._draws.read(0, elimination.r + len(begun)), return_index=True)[1] - elimination.r
        count = min(1 + max((at for at in firsts.tolist() if at >= 0 and begun[at]), default=-1), draws - elimination.r)
        with suppress(Exhausted):  # the cap on reads
            elimination.use_known(self, self.look(elimination.active, self.waiting[:count]))

    def draws_for(self, margin: float) -> int:
        return draws_for(margin, len(self.rivals), self._delta)

    @property
    def value(self) -> float:
        board, elimination = self._board, self._elimination
        if not elimination.counts.any():
            return 0.5
        low, high = self.interval
        if isinstance(board, PairBoard):
            return min(max(float(np.nanmin(self.win_rates())), low), high)
        # One success decides a task and a miss takes every member, so the decided tasks alone would run high.
        tasks = self._tasks_seen()
        value = score(Coverage().known_outcomes(board, self._committee, tasks), [TaskLabel("")] * len(tasks)).steps[-1]
        return min(max(value, low), high)

    def _tasks_seen(self) -> Indices:
        """Each once, however often drawn. That mean keeps the draws' bounds, and is exact once it has every task."""
        return np.unique(self._draws.read(0, self._elimination.r))

    def win_rates(self) -> Floats:
        """Against each rival that is still in the elimination; NaN for the others."""
        rates = np.full(self._board.m, np.nan)
        wins = self.look(self._elimination.active, self._tasks_seen())
        with np.errstate(invalid="ignore"):
            rates[self._elimination.active] = (wins == MISSED).sum(axis=1) / (wins >= MISSED).sum(axis=1)
        rates[self._committee] = 1
        return rates

    @property
    def interval(self) -> list[float]:
        """It spans both ways in which the undecided draws could have come out."""
        return self._interval(1)

    @property
    def interval_for_scores(self) -> list[float]:
        """Each task has one random threshold however often it is drawn, so their variance adds to that of the draws."""
        return self._interval(math.sqrt(1 + self._elimination.r / self._board.n_tasks))

    def _interval(self, widening: float) -> list[float]:
        elimination = self._elimination
        if not elimination.r:
            return [0.0, 1.0]
        decided = elimination.counts / elimination.r
        least, most = (1 - elimination.rates) * decided, 1 - elimination.rates * decided
        margin = float(radius(elimination.r, len(self.rivals), self._delta))
        if not self._adaptive:  # it is looked at once, so it needs no union bound over time
            margin = math.sqrt(math.log(2 * len(self.rivals) / self._delta) / (2 * elimination.r))
        return [max(0.0, float(least.min()) - widening * margin), min(1.0, float(most.min()) + widening * margin)]

    def expect(self, rows: Indices, count: int) -> None:
        """Its batches are wide as they are, so it buys nothing early."""

    def fill(self, count: int) -> Asking[None]:
        board = self._board
        # Under a budget, decide no more tasks than the rivals can then be tried on.
        price = (
            board.calls_per_query.of_task(board.m, board.m) if isinstance(board, PairBoard) else len(self._committee)
        )
        count = int(min(count, max(1, board.meter.budget / price, self._elimination.r // 8)))
        if count > len(self.waiting):
            tasks = self._draws.read(self._drawn, count - len(self.waiting))
            self._tried = self._drawn + len(tasks)
            if isinstance(board, PairBoard):
                found = yield from board.find_champions(np.array(self._committee), tasks)
                self._champions[tasks], self._doubtful[tasks] = found
            else:
                yield from board.test_committee(tasks, self._committee)
            self.waiting, self._drawn = np.concatenate([self.waiting, tasks]), self._drawn + len(tasks)

    def look(self, rows: Indices, items: Indices) -> Cells:
        board = self._board
        if isinstance(board, PairBoard):
            pairs = board.items(items, rows[:, None])
            return MIRRORED[board.champion_covers(self._champions[items], self._doubtful[items], pairs)]
        return MIRRORED[board.status(items, self._committee)][None, :]

    def buy(self, rows: Indices, items: Indices) -> Asking[None]:
        assert isinstance(self._board, PairBoard)
        yield from self._board.buy(self._champions[items], self._board.items(items, rows))

    def use(self, rows: Indices, count: int) -> None:
        board = self._board
        if isinstance(board, PairBoard):
            board.meter.read(committee=count * (len(self._committee) - 1), candidate=count * len(rows))
        else:
            board.meter.read(committee=int(board.testing_reads(self.waiting[:count], self._committee).sum()))
        self.waiting = self.waiting[count:]


def audit(board: Board, problem: Problem) -> Asking[Ending]:
    settings, family, adaptive = problem.settings, problem.audited, problem.method == "adaptive-audit"
    epsilon, pairwise = settings.epsilon or EPSILON, isinstance(board, PairBoard)
    constraints = sum(board.m - len(committee) if pairwise else 1 for committee in family)
    delta = settings.delta / (constraints if adaptive else len(family)) if len(family) > 1 else settings.delta
    audits = [Audit(board, committee, settings.seed, delta, adaptive=adaptive) for committee in family]
    board.committee[:] = family[0]
    if len(family) > 1 and not adaptive and isinstance(board, PairBoard):
        yield from _family_erm(board, problem, family_size(constraints, epsilon, settings.delta), constraints)
    else:
        try:
            if not adaptive:
                size = fixed_size(len(audits[0].rivals), epsilon, delta)
                if len(family) > 1:
                    size = family_size(constraints, epsilon, settings.delta)
                yield from _refine_together(board, dict.fromkeys(audits, size))
            elif len(family) > 1:
                yield from _eliminate_committees(board, audits, epsilon)
            else:
                yield from audits[0].refine(audits[0].draws_for(epsilon))
        finally:
            results = [(each.value, each.interval_for_scores if problem.scored else each.interval) for each in audits]
            _report(board, problem, results, by_lower_end=adaptive)
            if pairwise:
                board.estimates.rival_rates = audits[family.index(board.committee)].win_rates()
    claim = "each interval holds its committee's true value"
    if len(family) > 1 and not problem.scored:
        claim += f", and the one returned is within {epsilon:g} of the best of them"
    return Ending.promising(claim, settings.delta, board.saw_unknown and "some outcomes are unknown")


def _refine_together(board: Board, draws: dict[Audit, int]) -> Asking[None]:
    """Each to its number of draws. Where the budget may run out they keep abreast, so that none is left unmeasured."""
    meter, most = board.meter, max(draws.values())
    step = FIRST_DRAWS if len(draws) > 1 and meter.budget < math.inf and meter.rounds_left == math.inf else most
    while True:
        for each, last in draws.items():
            yield from each.refine(min(step, last))
        if step >= most:
            return
        step = math.ceil(GROWTH * step)


def _eliminate_committees(board: Board, audits: list[Audit], epsilon: float) -> Asking[None]:
    """Halve the intervals phase by phase, and drop who is certainly behind, until one is certainly good enough."""
    width = 1.0
    while True:
        width = max(width / 2, epsilon)
        yield from _refine_together(board, {each: each.draws_for(width / 2) for each in audits})
        leader = max(audits, key=lambda each: each.interval[0])
        audits = [each for each in audits if each.interval[1] >= leader.interval[0] - epsilon]
        if width == epsilon or all(
            each is leader or each.interval[1] <= leader.interval[0] + epsilon for each in audits
        ):
            yield from leader.refine(leader.draws_for(epsilon))
            return


def _family_erm(board: PairBoard, problem: Problem, size: int, constraints: int) -> Asking[None]:
    """Recover full rankings, and score every committee on them."""
    draws = Draws(problem.settings.seed, "audit", board.n_tasks).read(0, size)
    price = SORT_OVERHEAD * board.calls_per_query.of_task(board.m, sort_comparisons(board.m))
    firsts = np.sort(np.unique(draws, return_index=True)[1])
    if cut := len(firsts) * price > board.meter.budget:
        draws = draws[: firsts[int(board.meter.budget / price)]]
    results = [(0.5, [0.0, 1.0])] * len(problem.audited)
    with suppress(Exhausted):
        scores = as_scores((yield from sort(board, np.arange(board.m), np.unique(draws))))
        board.meter.read(candidate=len(draws) * sort_comparisons(board.m))
        if len(draws):
            margin = math.sqrt(math.log(2 * constraints / problem.settings.delta) / (2 * len(draws)))
            rates = [objectives.rival_coverage(scores, committee) for committee in problem.audited]
            values = [float(each.min()) for each in rates]
            board.estimates.rival_rates = rates[int(np.argmax(values))]
            results = [(value, [max(0, value - margin), min(1, value + margin)]) for value in values]
    _report(board, problem, results, by_lower_end=False)
    if cut or results[0][1] == [0, 1]:
        raise Exhausted("the budget")


def _report(board: Board, problem: Problem, results: list[tuple[float, list[float]]], *, by_lower_end: bool) -> None:
    merits = [(interval != [0, 1], by_lower_end * interval[0], value) for value, interval in results]
    best = merits.index(max(merits))
    board.committee[:], board.estimates.audits = problem.audited[best], results
    board.estimates.value, board.estimates.interval = results[best]
