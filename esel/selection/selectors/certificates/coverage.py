"""Coverage to a tolerance: search, then reject every rival committee, and take up any that proves better.

Each round looks for rivals that the bounds have not rejected, and buys the cells that are likeliest to reject them.
With a range of sizes it does the same for committees one smaller than its own, until none could be good enough.
"""

import math

import numpy as np
from numpy.typing import NDArray

from esel.core.errors import plural
from esel.core.outcomes import MISSED, SOLVED, UNASKED, UNKNOWN, Cells, Indices
from esel.selection.exact.instance import pack
from esel.selection.feedback.board import BinaryBoard
from esel.selection.feedback.protocol import Asking, Ending, Exhausted
from esel.selection.problem import Problem
from esel.selection.selectors.budgeted import budgeted
from esel.selection.selectors.certificates import attempt
from esel.selection.selectors.certificates.bounds import Bounds, relevance_of, samples
from esel.selection.selectors.certificates.purchases import Purchase
from esel.selection.selectors.certificates.rivals import Rivals
from esel.selection.selectors.erm import in_order_of_gain, solve
from esel.selection.selectors.estimates import well_measured
from esel.selection.selectors.irt import IrtModel
from esel.selection.selectors.irt_kernel import local_search
from esel.selection.selectors.runners_up import record_runners_up

GROWTH = 0.07  # a batch, against all that is known
SMALLEST_BATCH = 16
FEW_ROUNDS = 8  # with no more left, each batch is all that seems needed
SAMPLES = 8  # of the model, for each batch
FIRST_MEASURED = 40  # tasks, divided by the tolerance; the reference is asked on more as the rivals are
CAUTION = 0.3  # off the log-odds of unseen cells, when the model proposes a committee


def certified_coverage(board: BinaryBoard, problem: Problem) -> Asking[Ending]:
    yield from attempt.search(board, problem, budgeted, board.cells.size * board.calls_per_cell)
    proof, cap = _Proof(board, problem), None
    try:
        yield from proof.run()
    except Exhausted as error:
        cap = str(error)
    yield from board.wait()
    return proof.conclude(cap)


class _Proof:
    """Owns one attempt: its samples, the model that guides it, and the best committee known of each size."""

    def __init__(self, board: BinaryBoard, problem: Problem) -> None:
        self._board, self._problem, settings = board, problem, problem.settings
        self._everyone, self._tolerated = np.arange(board.m), attempt.tolerated_tasks(problem)
        self._model = IrtModel.of(problem, self._cautious_cells())
        self._reference = list(board.committee)
        covered = board.status(np.arange(board.n_tasks)) == SOLVED
        relevance = relevance_of(self._miss_chances(), self._reference, covered)
        delta, keys = attempt.begin(board, problem)
        self._samples, self._order = samples(keys, relevance, self._tolerated, delta), np.argsort(keys / relevance)
        sizes = range(max(settings.min_k or settings.k, len(problem.included)), settings.k + 1)
        self._rivals = {size: Rivals(problem, size) for size in sizes}
        self._best = {settings.k: self._reference}
        self._floors = dict.fromkeys(sizes, 0)  # tasks; unknown outcomes keep some rival from being put below this
        self._measured, self._paid_before = 0, board.meter.distinct
        self._proved = False

    def run(self) -> Asking[None]:
        board = self._board
        while True:
            yield from self._measure_reference()
            self._model.learn(self._cautious_cells(), 8)
            yield from self._try_proposals()
            bounds = self._bounds()
            if not (found := self._unrejected(bounds)):
                return
            if self._take_up(*found[2]) or self._is_stuck(bounds, *found):
                continue
            rows, tasks = self._next_batch(bounds, *found)
            if len(rows):
                yield from self._counted(board.submit(rows, tasks) if board.meter.overlaps else board.buy(rows, tasks))
            elif board.meter.pending:
                yield from board.wait()
            else:
                self._paid_before = -board.cells.size  # only more of the reference can help

    def conclude(self, cap: str | None) -> Ending:
        board, problem, rivals = self._board, self._problem, self._rivals[self._problem.settings.k]
        has_changed = self._take_up(*map(np.array, self._best.values()))  # by the replies that came last
        gap, too_large = self._tolerated, rivals.gave_up
        if has_changed or not self._proved:
            gap = rivals.largest_gap(self._bounds(), gap, board.committee)
        self._model.learn(self._cautious_cells(), 8)
        tables = self._tables()
        board.committee[:] = in_order_of_gain(tables, board.committee, problem, self._everyone)
        board.estimates.singles = np.argsort(-tables.sum(axis=1), kind="stable").tolist()
        board.estimates.covered = 1 - self._miss_chances()[board.committee].astype(np.float64).cumprod(axis=0)
        record_runners_up(board, problem, tables, self._everyone)
        obstacle = f"{cap} ended the run first"
        if too_large:
            obstacle = attempt.TOO_MANY
        elif not cap:
            unknown = (board.cells == UNKNOWN).sum(axis=1)
            obstacle = (
                f"{plural(int(unknown.sum()), 'outcome')} could not be had, {unknown.max():,} of them from "
                f"{problem.candidates[unknown.argmax()]}. Exclude the candidates that fail, or set on_error to miss"
            )
        return attempt.conclude(board, problem, gap, obstacle, limited=bool(cap))

    # Our own committee

    def _covered(self, committee: list[int] | Indices) -> int:
        return int((self._board.cells[committee] == SOLVED).any(axis=0).sum())

    @property
    def _good_enough(self) -> int:
        return max(map(self._covered, self._best.values())) - self._tolerated

    def _take_up(self, *committees: Indices) -> bool:
        """Seat the smallest that is known to be good enough, of these and the earlier ones. True if that is new."""
        board, before = self._board, set(self._board.committee)
        if self._measured < board.n_tasks:  # the bounds compare with the reference, so its own value is needed first
            return False
        unmeasurable = ~well_measured(board, self._problem) & (
            (board.cells == UNKNOWN).sum(axis=1) > board.tasks_known()
        )
        for committee in (each for each in committees if not unmeasurable[each].any()):
            if len(committee) not in self._best or self._covered(committee) > self._covered(self._best[len(committee)]):
                self._best[len(committee)] = committee.tolist()
        level = self._good_enough
        board.committee[:] = self._best[min(size for size, each in self._best.items() if self._covered(each) >= level)]
        return set(board.committee) != before

    def _measure_reference(self) -> Asking[None]:
        """On every task; or if there are very many, on as many as keep step with what the rivals have cost."""
        board, meter, settings = self._board, self._board.meter, self._problem.settings
        count = FIRST_MEASURED / max(settings.tolerance or 0, 1e-9) if len(self._rivals) == 1 else board.n_tasks
        count = min(count, meter.available / board.calls_per_cell / 3)
        if self._measured:
            spent = (meter.distinct - self._paid_before) / board.calls_per_cell
            count = 2 * self._measured if spent > 6 * self._measured else self._measured
        if (count := max(1, int(min(count, board.n_tasks)))) > self._measured:
            yield from self._decide(self._reference, self._order[:count])
            self._measured = count

    def _try_proposals(self) -> Asking[None]:
        """Measure the model's best committee of each size that could change the choice."""
        board, problem = self._board, self._problem
        if self._measured < board.n_tasks:
            return
        tables, included = self._tables(), problem.included
        bits = pack(tables)
        for size in sorted(self._rivals, reverse=True):
            committee = np.zeros(size, dtype=np.intp)
            committee[: len(included)] = included
            if problem.settings.max_cost is None:
                local_search(bits, committee, len(included), 0)
            elif size > len(included):
                committee[:] = solve(tables.view(np.int8), problem, size, self._everyone, slices=1)[0]
            bar = self._good_enough + (self._tolerated + 1 if size > len(board.committee) else -1 / 2)
            if size == len(board.committee):
                bar = self._covered(board.committee) + 1 / 2
            if tables[committee].any(axis=0).sum() / SAMPLES > bar:
                yield from self._decide(committee.tolist(), self._order)
                self._take_up(committee)

    def _decide(self, committee: list[int], tasks: Indices) -> Asking[None]:
        board = self._board
        at_once = board.meter.rounds_left < FEW_ROUNDS * len(committee)
        yield from self._counted(board.test_committee(tasks, committee, at_once=at_once), "committee")

    def _counted(self, buying: Asking[None], kind: str = "candidate") -> Asking[None]:
        meter, before = self._board.meter, self._asked()
        try:
            yield from buying
        finally:
            meter.read(**{kind: int(min(self._asked() - before, meter.reads_left))})

    def _asked(self) -> int:
        return int((self._board.cells != UNASKED).sum()) + len(self._board.pending.tasks)

    # The rivals

    def _bounds(self) -> Bounds:
        return Bounds(self._board.cells, self._board.committee, self._reference, self._samples)

    def _unrejected(self, bounds: Bounds) -> tuple[Rivals, int, list[Indices]] | None:
        """The rivals to work on, the gap that they are allowed, and some that are not yet shown to keep to it."""
        ours, k = self._board.committee, self._problem.settings.k
        covered = self._covered(ours)
        levels = {len(ours) - 1: self._good_enough - 1} if self._measured == self._board.n_tasks else {}
        for size, level in {**levels, k: covered + self._tolerated}.items():
            if rivals := self._rivals.get(size):
                allowed = max(level, self._floors[size]) - covered
                if found := rivals.unrejected(bounds, allowed, ours):
                    return rivals, allowed, found
        self._proved = self._floors[k] <= covered + self._tolerated and not self._rivals[k].gave_up
        return None

    def _is_stuck(self, bounds: Bounds, rivals: Rivals, allowed: int, found: list[Indices]) -> bool:
        """Whether one of these has no cell left that could lower its gap. The others are then held to no less."""
        board = self._board
        if self._measured < board.n_tasks or not board.saw_unknown:
            return False
        for rival in found:
            cells = board.cells[rival]
            if not ((cells == UNASKED).any(axis=0) & np.isin(cells, (MISSED, UNASKED)).all(axis=0)).any():
                self._floors[rivals.size] = self._covered(board.committee) + bounds.gap(rival)
                return True
        return False

    def _next_batch(self, bounds: Bounds, rivals: Rivals, allowed: int, found: list[Indices]) -> Indices:
        board, meter = self._board, self._board.meter
        size = max(SMALLEST_BATCH, int(GROWTH * self._asked()), meter.conditions.capacity if meter.conditions else 0)
        bias = 0.0
        if meter.rounds_left <= FEW_ROUNDS:  # rivals are guessed to do better than expected, so that less is left over
            size, bias = board.cells.size, 2 / max(1, meter.rounds_left)
        measured = np.zeros(board.n_tasks, dtype=np.bool_)
        measured[self._order[: self._measured]] = True
        usable = np.array([measured.all(), *(measured[sample.tasks].all() for sample in self._samples)])
        guessed = next(self._model.tables(1, self._everyone, bias))
        purchase = Purchase(board.cells.copy(), bounds, self._miss_chances(), guessed, usable)
        purchase.suppose(board.pending.candidates, board.pending.tasks)
        meter.contenders = len(np.unique(found))
        size = math.ceil(min(size, max(1, meter.available / board.calls_per_cell)))
        return purchase.plan(rivals, found, allowed, board.committee, size)

    # The model

    def _cautious_cells(self) -> Cells:
        return np.where(self._board.cells == UNKNOWN, np.int8(MISSED), self._board.cells)

    def _miss_chances(self) -> NDArray[np.float32]:
        total = sum(self._model.miss_chances(SAMPLES, self._everyone), np.zeros(self._board.cells.shape, np.float32))
        return np.asarray(np.maximum(total / SAMPLES, (self._board.cells == UNASKED) * np.float32(1e-3)))

    def _tables(self) -> NDArray[np.bool_]:
        return np.hstack(list(self._model.tables(SAMPLES, self._everyone, -CAUTION)))
