"""The paper's Adaptive-Fail-Greedy, with CertifyMiss and FailCond-Elim.

Theorem: with probability at least 1 - delta, coverage is at least (1 - 1/e) OPT - epsilon.
"""

import math
from collections.abc import Callable

import numpy as np

from esel.core.outcomes import MISSED, SOLVED
from esel.selection.feedback.board import BinaryBoard, Board
from esel.selection.feedback.protocol import Asking, Ending
from esel.selection.problem import Problem
from esel.selection.selectors.draws import Draws, Failures
from esel.selection.selectors.elimination import ENDLESS, Elimination, draws_for
from esel.selection.selectors.estimates import ONLY_THRESHOLDS, seat
from esel.selection.selectors.halving import HALVED, Unaffordable, eliminate, fill_by_halving, shared_order

EPSILON = 0.1
MAX_DRAWS = 200_000  # in one elimination, in the paper's experiments


def adaptive_greedy(board: Board, problem: Problem) -> Asking[Ending]:
    """The implementable version. After an early stop some seats stay open, and any candidates may take them."""
    settings = problem.settings
    k, epsilon, delta = settings.k - len(board.committee), settings.epsilon or EPSILON, settings.delta
    cap = settings.max_rounds_per_step or (ENDLESS if settings.constants == "theorem" else MAX_DRAWS)
    r0 = math.ceil(6 * math.log(4 * k / delta))
    m0 = math.floor(2 * r0 * k / epsilon)
    capped = False
    for step in range(k):
        failures = Failures(board, Draws(settings.seed, step, board.n_tasks), eager=settings.max_rounds is not None)
        if not (yield from certify_miss(failures, r0, m0)):
            break
        eta = epsilon / (k * min(1, 2 * r0 / failures.drawn))
        try:
            capped |= yield from fail_cond_elim(board, problem, failures, eta, delta / (2 * k), cap)
        except Unaffordable as left:
            order = shared_order(board, Draws(settings.seed, 0, board.n_tasks))
            yield from fill_by_halving(board, settings.k, order, left.active)
            return HALVED
    return _ending(board, problem, epsilon, capped)


def conceptual_greedy(board: Board, problem: Problem, miss_rate: Callable[[list[int]], float]) -> Asking[Ending]:
    """The version that is told each committee's true miss rate."""
    settings = problem.settings
    k, epsilon = settings.k - len(board.committee), settings.epsilon or EPSILON
    capped = False
    for step in range(k):
        if (rho := miss_rate(board.committee)) <= epsilon / k:
            break
        draws = Draws(settings.seed, step, board.n_tasks)
        failures = Failures(board, draws, eager=False, max_drawn=ENDLESS)
        cap = settings.max_rounds_per_step or ENDLESS
        capped |= yield from fail_cond_elim(
            board, problem, failures, epsilon / (k * rho), settings.delta / k, cap, shares=False
        )
    return _ending(board, problem, epsilon, capped)


def certify_miss(failures: Failures, r0: int, m0: int) -> Asking[bool]:
    """Whether `m0` draws hold `r0` failures. They stay waiting, as the elimination's warm start."""
    failures.max_drawn = m0
    yield from failures.fill(r0, exactly=True)
    failures.count_reads()
    failures.max_drawn = math.inf
    return len(failures.waiting) >= r0


def fail_cond_elim(
    board: Board, problem: Problem, failures: Failures, eta: float, delta: float, cap: int, *, shares: bool = True
) -> Asking[bool]:
    """Seat a candidate whose rescue rate is within `eta` of the best, with probability at least 1 - `delta`.

    Returns whether a cap ended the elimination first. If no failure at all was found, nobody is seated. If it `shares`
    a budget with the later seats, it may raise `Unaffordable`.
    """
    settings, elimination = problem.settings, Elimination(board.outsiders(), eta, delta, eager=failures.eager)
    enough, seats = draws_for(eta / 4, elimination.pool, delta), settings.k - len(board.committee)

    def run(last: int) -> Asking[None]:
        if shares and settings.budget is not None and settings.reads is None:
            return eliminate(board, elimination, failures, last, seats + (problem.method == "minimax"))
        return elimination.run(failures, last, board.meter)

    yield from run(min(enough, cap))
    short = len(elimination.active) > 1 and elimination.r < enough
    if short and isinstance(board, BinaryBoard) and settings.max_rounds_per_step is None and elimination.r == cap:
        if not _is_known_to_lead(board, elimination, eta):
            yield from run(enough)
        short = False
    if failures.drawn >= failures.max_drawn and not len(failures.waiting):
        failures.count_reads()
    if elimination.r:
        seat(board, elimination.leader())
    return short


def _is_known_to_lead(board: BinaryBoard, elimination: Elimination, eta: float) -> bool:
    """So many draws have usually met every task. The outcomes then show for certain what more draws would."""
    status, leader = board.status(np.arange(board.n_tasks)), board.cells[elimination.leader()]
    others = board.cells[elimination.active]
    gains = ((status != SOLVED) & (leader != SOLVED) & (others != MISSED)).sum(axis=1)
    losses = ((status == MISSED) & (leader == SOLVED) & (others == MISSED)).sum(axis=1)
    return bool((gains - losses).max() <= eta * (status == MISSED).sum()) or board.saw_unknown


def _ending(board: Board, problem: Problem, epsilon: float, capped: bool) -> Ending:
    best = "that has the included members" if problem.included else "of this size"
    return Ending.promising(
        f"coverage is at least (1 - 1/e) times that of the best committee {best}, less {epsilon:g}",
        problem.settings.delta,
        capped and "max_rounds_per_step cut a step short",
        epsilon >= 1 and "it needs epsilon below 1",
        board.saw_unknown and "some outcomes are unknown",
        problem.scored and ONLY_THRESHOLDS,
    )
