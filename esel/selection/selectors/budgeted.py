"""Binary selection on a fixed number of paid queries, by Thompson sampling over whole committees.

Each round draws some complete tables that agree with the outcomes so far (`irt.py`), and each table nominates its
own best committee. A candidate's part of the round's batch grows with its nominations, and goes to the tasks where its
fellow nominees probably all miss and its own outcome is in doubt. No seat is ever final. In the end the committee that
covers most, over many such tables, is chosen.

A cell's value is divided by its price under a budget in dollars. Where the budget is in time or pays for GPUs, it is
divided by the square root of its waiting time. Under `schedule: async` the next batch is picked while earlier ones are
still out, from whatever has come in. Where models also take turns on GPUs, it stops once the choice is settled.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import NDArray

from esel import objectives
from esel.core.outcomes import MISSED, PENDING, SOLVED, UNASKED, UNKNOWN, Cells, Floats, Indices
from esel.selection.exact.instance import Words, pack
from esel.selection.feedback.board import BinaryBoard
from esel.selection.feedback.protocol import Asking, Ending, Exhausted
from esel.selection.problem import Problem
from esel.selection.selectors.batches import ask_everyone, queries_left, send, window_of, with_pending
from esel.selection.selectors.draws import random_shares
from esel.selection.selectors.erm import erm, in_order_of_gain, solve
from esel.selection.selectors.estimates import ENOUGH_TASKS, NO_GUARANTEE, cautious_best, well_measured_of
from esel.selection.selectors.irt import IrtModel
from esel.selection.selectors.irt_kernel import Reals, add_acquisition, local_search
from esel.selection.selectors.model_choice import ModelChoice, filling_batches, waiting_times, worth_asking
from esel.selection.selectors.runners_up import cells_that_separate, record_runners_up
from esel.selection.selectors.unknown import Caution

ROUNDS, ROUNDS_A_SEAT = 25, 10
SMALLEST_BATCH = 8
OPENING = 0.04  # of the budget, to ask everyone on the first tasks
CHEAPEST = 1 / 16  # no price counts as less than this share of the usual one
TABLES = 24  # drawn for a round; more if there are few rounds
NEW_TASKS = 0.3  # that a batch may open, for each of its queries
PATIENCE = 0.7  # off a cell's value, where all that will be known of its task is still pending
SAMPLES = 8  # over which a cell's acquisition value is averaged
CAUTION, FINAL_CAUTION = 0.5, 0.3  # off the log-odds of unseen cells: what has been shown outranks what is hoped
FINALISTS = 20  # beyond the k members
SEARCH_SLICES = 20
SILENT = 5  # unknown outcomes that end a candidate's trial, if it has no other
FORGIVEN = 8  # unknown outcomes among others, which may be bad luck
SETTLED_ROUNDS = 5  # in a row, in which most tables nominate the same committee
LATE = 0.25  # in this last share of the rounds, a committee that every table nominates is put to the proof


def budgeted(board: BinaryBoard, problem: Problem) -> Asking[Ending]:
    if board.affordable_tasks() == board.n_tasks and problem.time_cap is None:  # what a time affords is a guess
        return (yield from erm(board, problem, whole=True))
    meter, seats = board.meter, problem.settings.k - len(board.committee)
    rounds = int(min(meter.rounds_left, ROUNDS + ROUNDS_A_SEAT * seats, 1 + queries_left(board) // SMALLEST_BATCH))
    size, limited = _tasks_in_play(board), True
    with suppress(Exhausted):
        yield from ask_everyone(board, max(OPENING, 1 / max(1, rounds)), scouted=size)
    sampler = _ThompsonSampler(board, problem, size, rounds)
    with suppress(Exhausted):
        for left in range(rounds - 1, 0, -1):
            if not (count := math.ceil(queries_left(board) / left)):
                break
            if sampler.is_settled():
                limited = False
                break
            rows, tasks = sampler.next_batch(count, late=left < LATE * rounds)
            if not (limited := bool(len(rows) or meter.pending)):
                break
            sampler.record(rows)
            max_pending = max(0, window_of(board) - count) if len(rows) else None
            yield from send(board, rows, tasks, sampler.leaders, max_pending, sampler.keep)
            sampler.learn()
    yield from board.wait()  # slow replies are more often wrong, so the choice may not leave them out
    sampler.decide()
    return Ending(limited, False, NO_GUARANTEE)


def _tasks_in_play(board: BinaryBoard) -> int:
    """A small budget can reach only so many. Leaving the rest out keeps the time to decide in step with it."""
    outcomes = queries_left(board) + int((board.cells != UNASKED).sum())
    return int(min(board.n_tasks, max(256, outcomes * min(2, 100 / board.m))))


class _ThompsonSampler:
    """Owns the fitted model and the tally of nominations. It picks each batch, and in the end the committee."""

    def __init__(self, board: BinaryBoard, problem: Problem, size: int, rounds: int) -> None:
        self._board, self._problem, self._size = board, problem, size
        self._effort = max(1, min(8, 32 // max(1, rounds)))  # fewer rounds leave more thought for each
        self._model = IrtModel.of(problem, self._cells())
        self._nominations = np.zeros(board.m)  # of every round, the older ones counting for less
        self._alone = np.zeros(board.m)
        self._round, self._forgiven = 0, FORGIVEN
        self.leaders: list[int] = []  # those in most of the last round's committees
        self.keep: Indices | None = None  # the candidates whose models are worth their GPUs
        self._model_shares: Floats | None = None  # of the committees lately nominated, those that each model is in
        self._choice: ModelChoice | None = None
        self._favourites: list[tuple[int, ...]] = []  # by round, the committee that most tables nominated, if any

    def _cells(self) -> Cells:
        return np.ascontiguousarray(with_pending(self._board, self._size))

    def learn(self) -> None:
        self._model.learn(self._cells(), 8 * self._effort)

    def is_settled(self) -> bool:
        """Where models take turns, calls that are unlikely to change the choice are not worth their GPU hours."""
        conditions, latest = self._board.meter.conditions, self._favourites[-SETTLED_ROUNDS:]
        is_steady = len(latest) == SETTLED_ROUNDS and all(each and each == latest[0] for each in latest)
        return bool(self._choice and conditions and conditions.taking_turns and is_steady)

    def record(self, rows: Indices) -> None:
        if self._choice and (conditions := self._board.meter.conditions):
            self._choice.record(conditions.model_of[rows])

    def next_batch(self, count: int, *, late: bool) -> tuple[Indices, Indices]:
        """Up to `count` cells, the most useful first. None only if no committee that could be best has any left."""
        self._round += 1
        committees = np.empty((0, self._problem.settings.k), dtype=np.intp)
        asked = None
        for bias in (-CAUTION, 1.5, 4.5, 40):  # if the favourites run out of cells, outsiders get their chance
            committees = np.vstack([committees, self._nominate(TABLES * self._effort, bias)])
            rows, places, counts = np.unique(committees, return_inverse=True, return_counts=True)
            acquisition = self._acquisition(rows, places.reshape(committees.shape), count)
            if asked is None:
                ((favourite, votes),) = Counter(tuple(sorted(each)) for each in committees.tolist()).most_common(1)
                self._favourites.append(favourite if 2 * votes > len(committees) else ())
                if late and len(rows) == committees.shape[1] and (cells := self._proving(rows.tolist(), count)):
                    return cells
                asked = self._candidates_to_ask(committees)
            acquisition[~asked[rows]] = 0
            if np.count_nonzero(acquisition) >= count:
                break
        self._board.meter.contenders, self.leaders = len(rows), rows[2 * counts > len(committees)].tolist()
        self._board.meter.leaders = np.argsort(-self._nominations, kind="stable")[: committees.shape[1]].tolist()
        meter = self._board.meter
        weights = self._share_heard()[rows] * np.sqrt(np.sqrt(counts))  # favourites get a little more than their share
        offsets = random_shares(self._problem.settings.seed, ["turns", self._round], len(rows))
        prices = np.ones(len(rows)) if meter.prices is None else np.maximum(meter.prices[rows], CHEAPEST)
        if meter.conditions:
            pending = (self._model.cells == PENDING).sum(axis=1)
            weights /= np.sqrt(waiting_times(meter.conditions, pending)[rows])
            if self._choice and meter.conditions.taking_turns:
                wishes = weights * acquisition.max(axis=1) / prices
                weights *= filling_batches(meter.conditions, wishes, meter.conditions.model_of[rows], pending, count)
        if meter.prices is None:
            places, tasks = _apportion(weights, acquisition, count, offsets)
            return rows[places], tasks
        places, tasks = _apportion(weights / prices, acquisition, 4 * count, offsets)
        affordable = max(1, int((prices[places].cumsum() <= count).sum()))
        return rows[places[:affordable]], tasks[:affordable]

    def _share_heard(self) -> Floats:
        """Of each candidate's queries, those that have given an outcome.

        Once a candidate has been waited for, the latest queries stand in for the pending ones, so that being slow
        costs it no share. Until then the pending ones are the better guide.
        """
        board, cells = self._board, self._model.cells
        asked, known = (cells != UNASKED).sum(axis=1), (cells >= MISSED).sum(axis=1)
        if board.has_lagged:
            latest = np.bincount(board.latest(window_of(board)), minlength=board.m)
            known = np.maximum(0, known + (cells == PENDING).sum(axis=1) - latest)
        return np.asarray((known + 1) / (asked + 1))

    def _proving(self, members: list[int], count: int) -> tuple[Indices, Indices] | None:
        """Cells that can show the members to be separated, unless asking everyone would take loads or high prices."""
        meter = self._board.meter
        if meter.prices is not None or (meter.conditions and meter.conditions.taking_turns):
            return None
        rows, tasks = cells_that_separate(self._model.cells, members, count)
        return (rows, tasks) if len(rows) else None

    def _candidates_to_ask(self, committees: Indices) -> NDArray[np.bool_]:
        """All but those whose models are not worth loading, or keeping loaded."""
        board, conditions = self._board, self._board.meter.conditions
        if not (board.meter.overlaps and conditions and conditions.fit):
            return np.ones(board.m, dtype=np.bool_)
        if self._model_shares is None:  # the first choice of models is the one that costs the most loads
            committees = np.vstack([committees, self._nominate(4 * TABLES, -CAUTION)])
        model_of = conditions.model_of
        shares = (model_of[committees][:, :, None] == np.arange(model_of.max() + 1)).any(axis=1).mean(axis=0)
        self._model_shares = shares if self._model_shares is None else 0.8 * self._model_shares + 0.2 * shares
        self._choice = self._choice or ModelChoice(conditions, queries_left(board))
        asked = self._choice.to_ask(conditions, self._model_shares, queries_left(board))[model_of]
        if conditions.taking_turns:
            singles = np.argsort(-self._alone, kind="stable")[
                : self._problem.settings.k if self._problem.n_holdout else 0
            ]
            hopeful = np.flatnonzero(worth_asking(conditions, self._model_shares, queries_left(board))[model_of])
            self.keep = np.union1d(hopeful, singles)  # the check will ask the best singles too
        return np.asarray(asked)

    def _caution(self) -> Caution:
        return Caution(self._model.cells, self._problem.settings.seed, self._forgiven)

    def _tables(self, count: int, rows: Indices, bias: float) -> Iterator[NDArray[np.bool_]]:
        """The model knows nothing of unknown outcomes, and would fill them in as if they were missing at random."""
        tables = self._model.tables(count, rows, bias)
        return map(partial(self._caution().applied, rows=rows), tables) if self._board.saw_unknown else tables

    def _nominate(self, count: int, bias: float = 0) -> Indices:
        """The best committee of each of so many tables."""
        m, cells = self._board.m, self._model.cells
        # Nothing speaks for a candidate whose calls all fail, however well the model thinks of untried candidates.
        silent = ((cells == UNKNOWN).sum(axis=1) >= SILENT) & (cells.max(axis=1) < MISSED)
        committees, self._alone[:] = [], 0
        for number, table in enumerate(self._tables(count, np.arange(m), bias)):
            table[silent] = False
            self._alone += np.bitwise_count(bits := pack(table)).sum(axis=1)
            committees.append(self._local_search(table, bits, np.arange(m), (number + self._round * count) * 7919 % m))
        self._nominations = 0.7 * self._nominations + np.bincount(np.ravel(committees), minlength=m) / count
        self._nominations[silent] = 0
        return np.array(committees)

    def _local_search(self, table: NDArray[np.bool_], bits: Words, pool: Indices, first: int = 0) -> list[int]:
        """A good committee of the pool, quickly. Under a cost limit, single swaps get stuck, so it takes a search."""
        problem, k = self._problem, self._problem.settings.k
        if problem.settings.max_cost is not None:
            return solve(table.view(np.int8), problem, k, pool, slices=1)[0]
        committee = np.zeros(k, dtype=np.intp)
        committee[: len(problem.included)] = np.searchsorted(pool, problem.included)
        local_search(bits, committee, len(problem.included), first)
        return list(pool[committee].tolist())

    def _acquisition(self, rows: Indices, committees: Indices, batch: int) -> Reals:
        """Nominees x tasks: how far each outcome can be expected to move the value of the nominee's committees."""
        acquisition = np.zeros((len(rows), self._size), dtype=np.float32)
        for chances in self._model.miss_chances(SAMPLES, rows):
            add_acquisition(chances, committees, acquisition)
        cells = self._model.cells
        # Nothing tells new tasks apart. All nominees take them in one order, so that they can be compared.
        if len(new := np.flatnonzero((cells == UNASKED).all(axis=0))):
            acquisition[:, new] = acquisition[:, new].cumsum(axis=1, dtype=np.float64)[:, -1:] / len(new)
            acquisition[:, new[1 + int(NEW_TASKS * batch) :]] *= 0.1
        # What is pending on a task will soon tell more of it for nothing, so its other cells can wait.
        pending = (cells == PENDING).sum(axis=0)
        acquisition *= 1 - PATIENCE * pending / (1 + pending + (cells >= MISSED).sum(axis=0))
        acquisition[cells[rows] != UNASKED] = 0
        return acquisition

    def decide(self) -> None:
        """Seat the committee that covers most on average, and record what the model makes of it."""
        board, problem, k = self._board, self._problem, self._problem.settings.k
        self._model.learn(self._cells(), 40)
        self._forgiven = 0
        nominees = np.unique(self._nominate(2 * TABLES))
        pool = np.union1d(nominees, np.lexsort((-self._alone, -self._nominations))[: k + FINALISTS])
        pool = well_measured_of(pool[(self._alone[pool] > 0) | np.isin(pool, nominees)], board, problem)
        count = int(np.clip(100_000 // self._size, 16, 160))
        tables = np.hstack(list(self._tables(count, pool, -FINAL_CAUTION)))
        found = [
            solve(tables.view(np.int8), problem, k, pool, SEARCH_SLICES)[0],
            self._local_search(tables, pack(tables), pool),
        ]
        best = max(found, key=lambda rows: objectives.coverage(tables, np.flatnonzero(np.isin(pool, rows)).tolist()))
        if board.saw_unknown:
            best = cautious_best(tables, np.tile(self._caution().unknown[pool], count), [best], problem, pool)
        board.committee[:] = in_order_of_gain(tables, best, problem, pool)
        board.estimates.singles = np.argsort(-self._alone, kind="stable").tolist()
        record_runners_up(board, problem, tables, pool)
        cells = self._model.cells
        if (cells == SOLVED).any() and (cells == MISSED).any():  # otherwise the model adds nothing but its prior
            samples = self._model.miss_chances(2 * TABLES, np.array(board.committee))
            own = cells[board.committee]
            guessed = ((own >= MISSED).sum(axis=1) < ENOUGH_TASKS)[:, None] & (own != SOLVED)  # by little but the prior
            samples = (np.where(guessed, 1, each) for each in samples)
            missed = sum((each.cumprod(axis=0) for each in samples), np.zeros((k, self._size)))
            board.estimates.covered = 1 - missed / (2 * TABLES)


def _apportion(weights: Floats, acquisition: Reals, count: int, offsets: Floats) -> tuple[Indices, Indices]:
    """The cells with the highest quotients, as in D'Hondt's method: each row takes its own from the best down."""
    tasks = np.argsort(-acquisition, axis=1, kind="stable")[:, :count]
    quotients = weights[:, None] * np.take_along_axis(acquisition, tasks, axis=1)
    quotients /= np.arange(tasks.shape[1]) + offsets[:, None]
    chosen = np.argsort(-quotients, axis=None, kind="stable")[: min(count, np.count_nonzero(quotients))]
    return chosen // tasks.shape[1], tasks.ravel()[chosen]
