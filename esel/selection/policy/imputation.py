"""Turns the cells bought so far into complete samples, on which policies can be measured.

Whether a missing cell is right is drawn from the item response model, which allows for the cells having been picked
for being hard. Its answer then joins the task's commonest right or wrong answer, or stands alone, about as often as
the known answers do. Scores have a model of their own. A signal and a latency are those of one of the same candidate's
replies that did about as well.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import MISSED, SOLVED, UNASKED, Cells, Flags, Floats, Indices
from esel.selection.estimation import cluster_size
from esel.selection.feedback.answers import unanswered, with_means
from esel.selection.feedback.board import BinaryBoard
from esel.selection.policy.calibration import credit_by_signals
from esel.selection.policy.evidence import well_known
from esel.selection.policy.length import length_bias
from esel.selection.policy.logit import smoothed_credit
from esel.selection.policy.proposals import shortlist
from esel.selection.policy.regression import TextModel
from esel.selection.policy.sample import BallotCodes, Sample, Signals
from esel.selection.policy.score_model import ScoreModel
from esel.selection.problem import Problem
from esel.selection.selectors.draws import random_shares

if TYPE_CHECKING:
    from esel.selection.selectors.irt import IrtModel

MAX_TASKS, MAX_CELLS = 20_000, 4_000_000  # that a search looks at; the tasks are in random order
COLUMNS = 24_000  # of a sample with all its copies
PRIOR_ANSWERS = 2


class Imputer:
    """Owns the fitted model. Its samples hold the candidates that have given an outcome, on the first tasks."""

    def __init__(self, board: BinaryBoard, problem: Problem, size: int, text: TextModel | None = None) -> None:
        self._board, self._problem, self.text = board, problem, text
        self.size = min(size, MAX_TASKS, max(1000, MAX_CELLS // board.m))
        self._model: IrtModel | ScoreModel | None = None
        self._draws = Counter[str]()
        labels = [task.group for task in problem.tasks[: self.size]]
        self._group_names = sorted(set(labels), key=lambda name: (name is not None, name))
        places = {name: place for place, name in enumerate(self._group_names)}
        self._groups = np.array([places[label] for label in labels], dtype=np.intp)
        self._cluster_size = cluster_size(problem.tasks[: self.size])

    def learn(self, steps: int, *, final: bool = False) -> None:
        """Take in the board as it now stands. For the `final` choice, a candidate needs enough outcomes of its own."""
        board, problem, answers = self._board, self._problem, self._board.answers
        assert answers is not None
        if self.text:
            self.text.forget()
        cells, ballots = board.cells[:, : self.size], answers.ballots[:, : self.size]
        answered, failed = cells >= MISSED, unanswered(cells, ballots)
        alive = ~board.failures.hung[:, None] | board.failures.hung[answered.any(axis=1)].all()
        usable = well_known(answered & alive, failed, self._groups) if final else np.asarray(answered.any(axis=1))
        costs = cell_costs(board, problem)[:, : self.size]
        self.priced = bool(problem.needs_costs) or not np.isnan(costs[usable, 0]).any()
        usable[[*problem.included, *problem.yardsticks]] = True
        rows = self.rows = np.flatnonzero(usable)
        # Those that are left out do not shape the model of the others either.
        cells = np.where(usable[:, None], np.where(failed, MISSED, cells), UNASKED).astype(np.int8)
        self.known, ballots = cells[rows] >= MISSED, np.where(answered, ballots, 0)[rows]
        self.can_vote = bool((ballots > 0).any())
        if not self.can_vote:
            ballots = answered[rows] * np.arange(1, len(rows) + 1)[:, None]
        codes, self._sizes = _numbered(ballots)
        scores = board.known_scores(rows, np.arange(self.size)) if problem.scored else cells[rows] == SOLVED
        scores = np.where(codes > 0, np.nan_to_num(scores), 0).astype(np.float32)
        replied, first = answered[rows], np.s_[rows, : self.size]
        if problem.reference:  # it ties with itself, whether or not it was asked
            own = rows == problem.candidates.index(problem.reference)
            scores[own], self.known[own], codes[own] = 0.5, True, np.maximum(codes[own], np.flatnonzero(own) + 1)
            if answers.longer is not None:  # nobody is chosen for what length alone explains
                longer = np.where(judged := replied & ~own[:, None], answers.longer[first], np.nan)
                excess = np.nansum(longer, axis=1) / np.maximum(judged.sum(axis=1), 1)
                scores -= length_bias(scores.astype(float), longer, judged).cautious * excess.clip(0)[:, None] * judged
        signals = None
        if not np.isnan(values := np.where(replied, answers.signals[first], np.nan)).all():
            prices = np.nan_to_num(with_means(answers.signal_costs[first], replied)) * self.priced
            signals = Signals(values, replied, prices, np.nan_to_num(answers.signal_seconds[first]))
        self._seen = Sample(
            [problem.candidates[row] for row in rows],
            codes,
            scores,
            scores,
            np.nan_to_num(costs[rows]) if self.priced else np.ones(scores.shape),
            self._groups,
            self._group_names,
            cluster_size=self._cluster_size,
            known=None if self.known.all() else self.known,
            signals=signals,
            seconds=self._seconds(answers.seconds[first], replied) if problem.settings.max_latency else None,
            baseline=problem.settings.baseline,
        )
        if not self.known.all():
            self._fit(cells, steps)

    def _seconds(self, recorded: Floats, replied: Flags) -> Floats:
        """A candidate that has never been timed is not known to keep to any limit."""
        timed = replied & ~np.isnan(recorded)
        return np.where(timed.any(axis=1, keepdims=True), recorded[self._donors(timed, np.zeros_like(timed))], np.inf)

    def _donors(self, given: Flags, kinds: Flags) -> tuple[Indices, Indices]:
        """For each cell: itself if it is `given`, or else a random one that is, of its row and if possible its kind."""
        rows, columns = np.mgrid[: len(given), : given.shape[1]]
        for row, draws in enumerate(self._shares("donors", given.shape)):
            for kind in (False, True):
                alike, takers = given[row] & (kinds[row] == kind), ~given[row] & (kinds[row] == kind)
                if len(donors := np.flatnonzero(alike if alike.any() else given[row])):
                    columns[row, takers] = donors[(draws[takers] * len(donors)).astype(np.intp)]
        return rows, columns

    def _shares(self, purpose: str, shape: tuple[int, ...]) -> Floats:
        self._draws[purpose] += 1
        stream = purpose, self._draws[purpose]
        return random_shares(self._problem.settings.seed, stream, math.prod(shape)).reshape(shape)

    def _fit(self, cells: Cells, steps: int) -> None:
        problem, seen = self._problem, self._seen
        if problem.scored:
            self._model = ScoreModel(seen.scores, self.known, self._shares)
        else:
            from esel.selection.selectors.irt import IrtModel  # it loads Numba

            if not isinstance(self._model, IrtModel):
                self._model = IrtModel.of(problem, cells)
            self._model.learn(cells, steps)
        missed, m = self.known & ~seen.right, len(self.rows)
        self._abstaining = (missed & (seen.ballots == 0)).sum(axis=1) / (missed.sum(axis=1) + 1)
        self._commonest = [
            _commonest(seen.ballots, self._sizes, side, unseen, prior)
            for side, unseen, prior in ((seen.right, m + 1, 1.0), (missed & (seen.ballots > 0), m + 2, 0.3))
        ]

    def samples(self, count: int, bias: float = 0) -> Iterator[Sample]:
        """`bias` is added to the log-odds of every missing cell."""
        seen, known, m = self._seen, self.known, len(self.rows)
        if known.all():
            yield seen
            return
        assert self._model is not None
        (right_answer, joins_right), (wrong_answer, joins_wrong) = self._commonest
        alone, abstaining = np.arange(m + 3, 2 * m + 3)[:, None], self._abstaining[:, None]
        for drawn in self._model.tables(count, self.rows, bias):
            scores = np.where(known, seen.scores, drawn).astype(np.float32)
            right, draw = scores > 0.5, self._shares("answers", scores.shape)
            wrong = np.where(draw < joins_wrong * (1 - abstaining), wrong_answer, alone * (draw < 1 - abstaining))
            guessed = np.where(right, np.where(draw < joins_right, right_answer, alone), wrong)
            ballots, signals, seconds = np.where(known, seen.ballots, guessed).astype(np.int32), None, None
            if seen.signals or seen.seconds is not None:
                donors = self._donors(known, scores >= scores.mean(axis=1, keepdims=True))
                signals = seen.signals and seen.signals.of(donors)
                seconds = None if seen.seconds is None else seen.seconds[donors]
            yield replace(seen, ballots=ballots, scores=scores, credit=scores, signals=signals, seconds=seconds)

    def deviations(self) -> Floats:
        """Of each cell's outcome."""
        assert self._model is not None
        if isinstance(self._model, ScoreModel):
            return np.broadcast_to(self._model.deviations, self.known.shape)
        chances = sum(self._model.miss_chances(8, self.rows), np.zeros(self.known.shape)) / 8
        return np.asarray(np.sqrt(chances * (1 - chances)))

    def pooled(self) -> Sample:
        """Many samples as one, with the known answers' credit smoothed."""
        seen = self._seen
        samples = list(self.samples(int(np.clip(min(COLUMNS, MAX_CELLS // len(self.rows)) // self.size, 2, 64))))
        keys = ["ballots", "scores", "costs", "groups", *([] if seen.seconds is None else ["seconds"])]
        arrays: dict[str, Any] = {key: np.hstack([getattr(each, key) for each in samples]) for key in keys}
        if seen.signals:
            arrays["signals"] = Signals(*map(np.hstack, zip(*(each.signals or () for each in samples), strict=True)))
        sample = replace(seen, copies=len(samples), credit=arrays["scores"], **arrays)
        if seen.signals:
            rows, smoothed = np.arange(len(self.rows)), credit_by_signals(seen)
        elif self.can_vote and not self._problem.scored:
            rows = shortlist(sample)
            smoothed = smoothed_credit(seen.ballots[rows], seen.right[rows])
        else:
            return sample
        credit, known = sample.credit.copy(), np.tile(self.known[rows], len(samples))
        credit[rows] = np.where(known, np.tile(smoothed, len(samples)), credit[rows])
        return replace(sample, credit=credit)


def cell_costs(board: BinaryBoard, problem: Problem) -> Floats:
    """As `costs` states them, or else as recorded. A candidate's mean stands in for the cells that were not bought."""
    assert board.answers is not None
    recorded = board.answers.costs[:, board.first_task : board.first_task + board.n_tasks]
    costs = with_means(recorded, board.cells >= MISSED)
    return costs if (stated := problem.costs) is None else np.where(np.isnan(stated)[:, None], costs, stated[:, None])


def _numbered(ballots: NDArray[np.int64]) -> tuple[BallotCodes, Indices]:
    """For each cell: 1 more than the first row with its answer (0 still abstains), and how many give that answer."""
    order = np.argsort(ballots.T, axis=1, kind="stable")
    ranked = np.take_along_axis(ballots.T, order, axis=1)
    begins = np.ones(ranked.shape, dtype=np.bool_)
    begins[:, 1:] = ranked[:, 1:] != ranked[:, :-1]
    runs = begins.cumsum().reshape(ranked.shape) - 1
    codes, sizes = np.empty(ranked.shape, dtype=np.int32), np.empty(ranked.shape, dtype=np.intp)
    np.put_along_axis(codes, order, order[begins][runs] + 1, axis=1)
    np.put_along_axis(sizes, order, np.bincount(runs.ravel())[runs], axis=1)
    return np.ascontiguousarray(codes.T * (ballots != 0)), sizes.T


def _commonest(
    ballots: BallotCodes, sizes: Indices, side: Flags, unseen: int, prior: float
) -> tuple[BallotCodes, Floats]:
    """For each task: the commonest answer of these cells, and the chance that one more such cell gives it."""
    counts, columns, sizes = side.sum(axis=0), np.arange(side.shape[1]), sizes * side
    pairs = (counts * (counts - 1)).sum()
    agreeing = min(1, ((sizes.sum(axis=0) - counts).sum() + PRIOR_ANSWERS * prior) / (pairs + PRIOR_ANSWERS))
    joins = (sizes.max(axis=0) - 1 + PRIOR_ANSWERS * agreeing) / (counts - 1 + PRIOR_ANSWERS)
    answers = np.where(counts, ballots[sizes.argmax(axis=0), columns], unseen)
    return answers, np.where(counts, joins, np.sqrt(agreeing))
