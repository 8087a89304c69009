"""The baselines of the paper's experiments that are sized by their reads, Q."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from esel.core.outcomes import MISSED, SOLVED, UNASKED, Floats, Indices
from esel.selection.feedback.board import BinaryBoard, Board, joint
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.feedback.protocol import Asking, Ending, Exhausted
from esel.selection.problem import Problem
from esel.selection.selectors.draws import Draws, random_shares
from esel.selection.selectors.estimates import seat, success_rates

CHUNK_READS = 1 << 21  # handled at once
UCB_GROWTH = 0.1  # UCB's pulls go out in batches of this share of those already made


def _reads(board: Board, problem: Problem) -> int:
    """Q: the cap on reads, or else the budget's count."""
    if problem.settings.reads is None:
        board.meter.reads_left = board.meter.budget / board.calls_per_query.of_task(not problem.pairwise, 1)
    return int(board.meter.reads_left)


def _ending(problem: Problem) -> Ending:
    return Ending(True, False, f"{problem.method} is a baseline, and carries no guarantee.")


def _random_committees(board: Board, problem: Problem) -> Iterator[list[int]]:
    """Every committee, in random order."""
    included, others = problem.included, board.outsiders()
    seats = problem.settings.k - len(included)
    seen: set[tuple[int, ...]] = set()
    for attempt in itertools.count():
        keys = random_shares(problem.settings.seed, ["committees", attempt], 256 * len(others)).reshape(256, -1)
        for members in map(tuple, others[np.sort(np.argsort(keys)[:, :seats])].tolist()):
            if members not in seen:
                seen.add(members)
                yield [*included, *members]
        if len(seen) == math.comb(len(others), seats):
            return


def sampled_erm(board: Board, problem: Problem) -> Asking[Ending]:
    """Scores as many random committees as Q allows on every task, and keeps the best."""
    each = board.n_tasks * (problem.settings.k if isinstance(board, BinaryBoard) else board.m - 1)
    committees = itertools.islice(_random_committees(board, problem), max(1, _reads(board, problem) // each))
    best = -1.0
    while chunk := list(itertools.islice(committees, max(1, CHUNK_READS // each))):
        if best < 0:
            board.committee[:] = chunk[0]
        if each > board.meter.reads_left:
            raise Exhausted("the cap on reads")
        rates = yield from _score(board, np.array(chunk))
        if (values := rates.min(axis=1)).max() > best:
            best, board.committee[:] = float(values.max()), chunk[int(values.argmax())]
            board.estimates.rival_rates = rates[values.argmax()] if isinstance(board, PairBoard) else None
    return _ending(problem)


def _score(board: Board, committees: Indices) -> Asking[Floats]:
    """Each committee's rate against each rival; under binary feedback, its coverage in one column."""
    tasks = np.arange(board.n_tasks)
    if isinstance(board, PairBoard):
        champions, doubtful = yield from board.find_champions(committees[:, None, :], tasks)
        outside = (committees[:, :, None] != np.arange(board.m)).all(axis=1)[:, :, None]
        items = board.items(tasks, np.arange(board.m)[:, None])
        chosen, rivals, columns = np.nonzero(outside & (board.look(champions[:, None], items) == UNASKED))
        yield from board.buy(champions[chosen, columns], items[rivals, columns])
        board.meter.read(committee=champions.size * (board.m - 1))
        status = board.champion_covers(champions[:, None], doubtful[:, None], items)
        return np.where(outside[:, :, 0], success_rates(status), 1)
    uncovered = np.ones((len(committees), board.n_tasks), dtype=np.bool_)
    missed, miss_rates, reads = uncovered.copy(), np.ones(len(committees)), 0
    for members in committees.T:
        chosen, columns = np.nonzero(uncovered & (board.block(members, tasks) == UNASKED))
        yield from board.buy(members[chosen], columns)
        outcomes, reads = board.block(members, tasks), reads + int(uncovered.sum())
        miss_rates *= 1 - success_rates(np.where(missed, outcomes, UNASKED))
        uncovered &= outcomes != SOLVED
        missed &= outcomes == MISSED
    board.meter.read(committee=reads)
    return np.round(1 - miss_rates[:, None], 12)


def uniform_greedy(board: BinaryBoard, problem: Problem) -> Asking[Ending]:
    """Each step tries everyone on Q / (k m) fresh draws, and seats the largest marginal coverage."""
    seats = problem.settings.k - len(board.committee)
    size = max(1, _reads(board, problem) // (seats * board.m))
    for step in range(seats):
        draws, weights = Draws(problem.settings.seed, step, board.n_tasks), np.zeros(board.n_tasks)
        for start in range(0, size, CHUNK_READS):
            weights += np.bincount(draws.read(start, min(CHUNK_READS, size - start)), minlength=board.n_tasks)
        tasks, outsiders = np.flatnonzero(weights), board.outsiders()
        board.meter.contenders = len(outsiders)
        yield from board.buy_block(np.arange(board.m), tasks)
        board.meter.read(candidate=size * len(outsiders), committee=size * len(board.committee))
        outcomes, weights = board.block(outsiders, tasks), weights[tasks] * (board.status(tasks) == MISSED)
        gains = (outcomes == SOLVED) @ weights / np.maximum((outcomes >= MISSED) @ weights, 1)
        seat(board, int(outsiders[gains.argmax()]))
    return _ending(problem)


def ucb_greedy(board: BinaryBoard, problem: Problem) -> Asking[Ending]:
    """Each step runs UCB1 on the marginal gain for Q / k reads, and seats the best mean among the most pulled.

    A pull draws a task, tests the committee, and tries the candidate if the committee misses.
    """
    meter, seats = board.meter, problem.settings.k - len(board.committee)
    allowance = _reads(board, problem) // seats
    for step in range(seats):
        arms, draws, drawn = board.outsiders(), Draws(problem.settings.seed, step, board.n_tasks), 0
        pulls, known, rewards = np.zeros((3, len(arms)))
        keep_back, meter.contenders = meter.reads_left - allowance, len(arms)
        while (most := int(meter.reads_left - keep_back) // (len(board.committee) + 1)) > 0:
            size = min(most, CHUNK_READS, max(len(arms), int(UCB_GROWTH * drawn)))
            chosen = np.repeat(np.arange(len(arms)), _ucb_pulls(rewards / np.maximum(known, 1), pulls, size))
            tasks, drawn = draws.read(drawn, size), drawn + size
            yield from board.test_committee(tasks)
            missed = board.status(tasks) == MISSED
            yield from board.buy(arms[chosen[missed]], tasks[missed])
            meter.read(candidate=int(missed.sum()), committee=int(board.testing_reads(tasks).sum()))
            outcomes = np.where(missed, board.look(arms[chosen], tasks), UNASKED)
            decided = joint(np.stack([np.where(missed, MISSED, board.status(tasks)), np.where(missed, outcomes, 0)]))
            for total, counted in ((pulls, slice(None)), (known, decided >= MISSED), (rewards, outcomes == SOLVED)):
                total += np.bincount(chosen[counted], minlength=len(arms))
        means = np.where(known >= np.median(known), rewards / np.maximum(known, 1), -1)
        seat(board, int(arms[means.argmax()]))
    return _ending(problem)


def _ucb_pulls(means: Floats, pulls: Floats, size: int) -> Indices:
    """The next `size` pulls of UCB1, whose index is mean + sqrt(2 ln t / pulls), while the means stand still."""
    spread = 2 * math.log(pulls.sum() + size + 1)

    def above(level: float) -> Indices:
        return np.asarray(np.clip(np.ceil(spread / (level - means) ** 2) - pulls, 0, size), dtype=np.intp)

    low, high = float(means.max()) + 1e-9, 2 + math.sqrt(spread)
    for _ in range(32):
        middle = (low + high) / 2
        low, high = (middle, high) if above(middle).sum() >= size else (low, middle)
    # Arms with equal indices reach the level together; the first of them get what is left.
    sure = above(high) if above(high).sum() <= size else np.zeros(len(means), dtype=np.intp)
    return np.asarray(sure + np.diff(np.minimum((above(low) - sure).cumsum(), size - sure.sum()), prepend=0))
