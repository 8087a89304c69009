"""Was the budget enough? For each seat: who would fill it best instead, and whether all others are ruled out."""

import math

import numpy as np

from esel.core.outcomes import MISSED, SOLVED, UNASKED, Cells, Floats, Indices, Scores
from esel.selection.estimation import Z
from esel.selection.feedback.board import BinaryBoard, Board
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.problem import Problem
from esel.selection.selectors.estimates import affordable
from esel.selection.selectors.sorting import KnownComparisons, Ranking

SEPARATION_ERROR = 0.05
SHORTEST = 16  # tasks
CELLS_AT_ONCE = 1 << 21  # bounds memory


def record_runners_up(board: Board, problem: Problem, scores: Scores, pool: Indices) -> None:
    """`scores` is the pool's, and may hold guesses. They only name the runner-up.

    A member is separated if its lead over that one is beyond noise, and real outcomes put every other behind it too.
    """
    place = {row: place for place, row in enumerate(pool.tolist())}
    members, proof = [place[row] for row in board.committee], None
    board.estimates.runners_up = {}
    for seat in range(len(problem.included), len(members)):
        row, teammates = board.committee[seat], members[:seat] + members[seat + 1 :]
        allowed = affordable(problem, pool[teammates].tolist()) & (np.arange(board.m) != row)
        bar = scores[teammates].max(axis=0) if teammates else scores.min(axis=0)
        gains = np.count_nonzero(scores > bar, axis=1)
        others = [[*teammates, other] for other in np.argsort(-gains, kind="stable").tolist() if allowed[pool[other]]]
        if not others:
            continue
        best, ours, theirs = problem.objective.runner_up(board, scores, pool, members, others)
        wins, losses = (int(((a == SOLVED) & (b == MISSED)).sum()) for a, b in ((ours, theirs), (theirs, ours)))
        if separated := wins - losses >= Z * math.sqrt(max(1, wins + losses)):
            proof = proof or _Separation(board, problem)
            separated = proof.rules_out(pool[teammates].tolist(), np.flatnonzero(allowed))
        board.estimates.runners_up[row] = (int(pool[best[-1]]), separated)


def cells_that_separate(cells: Cells, members: list[int], count: int) -> tuple[Indices, Indices]:
    """The first unasked cells, task by task, that could tell a member from someone else in its seat."""
    useful = (cells == UNASKED) & ((cells[members] == SOLVED).sum(axis=0) < 2)
    enough = 1 + int(np.searchsorted(useful.sum(axis=0).cumsum(), count))  # tasks; listing all would take gigabytes
    tasks, rows = np.nonzero(useful[:, :enough].T)
    return rows[:count], tasks[:count]


class _Separation:
    """Owns what is known of each candidate on each task: at `_least` and at `_most`, whatever is still open.

    As in a certificate, all that is open goes against our committee. The tasks are in random order, so the first are
    a fair sample. The committee was chosen after seeing them, so the bounds allow for the number of committees.
    """

    def __init__(self, board: Board, problem: Problem) -> None:
        self._pairwise, self._n, self._members = problem.pairwise, board.n_tasks, board.committee
        if isinstance(board, PairBoard):
            paid = KnownComparisons(board)
            ranking = Ranking(board, np.arange(board.m), np.arange(paid.tasks.max(initial=0) + 1), paid)
            ranking.retrace()
            places = ranking.places().T
            self._least = np.nan_to_num(-places - ranking.unsettled().T / 2, nan=-board.m)
            self._most = np.nan_to_num(-places, nan=1)
        else:
            assert isinstance(board, BinaryBoard)
            self._least, self._most = board.cells == SOLVED, board.cells != MISSED
            if board.scores is not None:
                known = board.known_scores(np.arange(board.m), np.arange(self._n))
                self._least, self._most = np.nan_to_num(known, nan=0), np.nan_to_num(known, nan=1)
        self._sizes = np.unique(np.minimum(self._n, [SHORTEST * 5**step // 4**step for step in range(60)]))
        claims = 2 * len(self._sizes) * math.comb(board.m, len(self._members)) * (board.m if self._pairwise else 1)
        self._tail = math.exp(math.log(SEPARATION_ERROR) - math.log(claims))
        best = self._least[self._members].max(axis=0)
        covered = np.delete(best >= self._most, self._members, axis=0) if self._pairwise else best[None]
        self._ours = float(self._at_least(covered).min())

    def rules_out(self, teammates: list[int], others: Indices) -> bool:
        """Whether each of the others would give these teammates a lower value than our committee has."""
        bar = self._most[teammates].max(axis=0) if teammates else self._most.min(axis=0)
        if not self._pairwise:
            parts = np.array_split(others, math.ceil(len(others) / max(1, CELLS_AT_ONCE // self._n)))
            shortfalls = (1 - np.maximum(bar, self._most[part]).astype(np.float32) for part in parts)
            return all((1 - self._at_least(each) < self._ours - 1e-9).all() for each in shortfalls)
        ahead = self._least > bar  # a rival that does too little against the teammates alone can rule nobody out
        rivals = np.flatnonzero(1 - self._at_least(ahead) < self._ours - 1e-9)
        for rival in rivals[np.argsort(-ahead[rivals].sum(axis=1), kind="stable")].tolist():
            losses = self._least[rival] > np.maximum(bar, self._most[others])
            if not len(others := others[1 - self._at_least(losses) >= self._ours - 1e-9]):
                return True
        return False

    def _at_least(self, values: Scores) -> Floats:
        """A lower bound on each row's mean over all tasks. The rows may stop short, and are 0 from there on."""
        from scipy.special import betaincinv

        sums = values.cumsum(axis=1, dtype=np.float64)[:, np.minimum(self._sizes, values.shape[1]) - 1]
        sampled = np.nan_to_num(betaincinv(sums, self._sizes - sums + 1, self._tail))  # Clopper-Pearson's
        return np.asarray(np.maximum(sampled, sums / self._n).max(axis=1))
