"""The paper's Weighted-Ordinal-Fail-Greedy, and the multiplicative-weights wrapper around it.

Theorems: the greedy reaches (1 - 1/e) of the best Phi_lambda, less epsilon. The wrapper's lottery, and the union
of its committees, reach (1 - 1/e) of the best theta, less epsilon. Nothing is promised for a single committee.

The wrapper's theorem gives its sizes only as O(.); they follow from its proof.
- Rounds. With gains in [0, 1] and rate sqrt(ln m / R), the mean regret of multiplicative weights is at most
  (9/8) sqrt(ln m / R). The proof needs epsilon / 4, so R = ceil(20.25 ln m / epsilon^2).
- Audit. All m R estimates must be within epsilon / 8, with probability 1 - delta / 2. By Hoeffding's inequality
  that takes ceil(32 ln(4 m R / delta) / epsilon^2) tasks a round.
"""

import math

import numpy as np

from esel.core.outcomes import Floats, Indices
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.feedback.protocol import Asking, Ending
from esel.selection.problem import Problem
from esel.selection.selectors.adaptive_greedy import fail_cond_elim
from esel.selection.selectors.draws import Draws, Failures
from esel.selection.selectors.elimination import ENDLESS
from esel.selection.selectors.estimates import success_rates
from esel.selection.selectors.halving import HALVED, Unaffordable, audit_by_halving, fill_by_halving, shared_order

# The paper's experiments.
EPSILON, TENTATIVE_PAIRS, MAX_DRAWS, ROUNDS = 0.35, 200, 10_000, 10
# So few tentative pairs never fire the stop test, and a committee that misses nothing would be sampled for ever.
TRIES_PER_DRAW = 20

ROUNDS_ON_A_BUDGET = 2
AUDIT_SHARE = 0.25  # of each of those rounds
DECAY = 0.5  # a round's share of the budget, against the one before
STEEPNESS = 2  # the logarithm of the worst rival's weight over that of one who never wins


def tentative_pairs(k: int, epsilon: float, delta: float) -> int:
    return math.ceil(128 * k**2 / epsilon**2 * math.log(4 * k / delta))


def minimax_rounds(m: int, epsilon: float) -> int:
    return max(1, math.ceil(20.25 * math.log(m) / epsilon**2))


def audit_size(m: int, rounds: int, epsilon: float, delta: float) -> int:
    return math.ceil(32 * math.log(4 * m * rounds / delta) / epsilon**2)


def weighted_greedy(board: PairBoard, problem: Problem) -> Asking[Ending]:
    settings = problem.settings
    epsilon = settings.epsilon or EPSILON
    try:
        capped = yield from _greedy(board, problem, weights := _rival_weights(problem), epsilon, settings.delta, 0)
    except Unaffordable as left:
        yield from fill_by_halving(board, settings.k, _order(board, problem, weights), left.active)
        return HALVED
    claim = f"the weighted win rate Phi (not theta) is at least (1 - 1/e) times the best possible, less {epsilon:g}"
    return _ending(board, problem, claim, epsilon, capped)


def _rival_weights(problem: Problem) -> Floats:
    given = problem.settings.rival_weights
    weights = np.array([1.0 if given is None else given.get(name, 0.0) for name in problem.candidates])
    return np.asarray(weights / weights.sum())


def _order(board: PairBoard, problem: Problem, weights: Floats) -> Indices:
    return shared_order(board, Draws(problem.settings.seed, [0, 0], board.n_tasks, weights))


def _greedy(
    board: PairBoard, problem: Problem, weights: Floats, epsilon: float, delta: float, call: int
) -> Asking[bool]:
    """Fill the open seats. Returns whether a cap cut some step short."""
    settings = problem.settings
    k, theorem = settings.k - len(board.committee), settings.constants == "theorem"
    pairs = tentative_pairs(k, epsilon, delta) if theorem else TENTATIVE_PAIRS
    margin = epsilon / (16 * k) if theorem else math.sqrt(math.log(4 * k / delta) / (2 * pairs))
    cap = settings.max_rounds_per_step or (ENDLESS if theorem else MAX_DRAWS)
    capped = False
    for step in range(k):
        draws = Draws(settings.seed, [call, step], board.n_tasks, weights)
        failures = Failures(board, draws, eager=True, max_drawn=pairs)
        yield from failures.fill(pairs)
        failures.count_reads()
        miss_rate = min(1, len(failures.waiting) / pairs + margin)
        if miss_rate <= epsilon / (4 * k):
            break
        failures.discard(pairs)  # the elimination takes fresh draws
        failures.max_drawn = math.inf if theorem else pairs + TRIES_PER_DRAW * cap
        seated = len(board.committee)
        capped |= yield from fail_cond_elim(
            board, problem, failures, epsilon / (4 * k * miss_rate), delta / (2 * k), cap
        )
        if len(board.committee) == seated:
            break
    # Any candidates may take the seats left. A rival that joins is covered, so take the heaviest.
    outsiders = board.outsiders()
    board.committee += outsiders[np.argsort(-weights[outsiders], kind="stable")][
        : settings.k - len(board.committee)
    ].tolist()
    return capped


def minimax(board: PairBoard, problem: Problem) -> Asking[Ending]:
    """Leaves the best single committee on the board, and every round's in its estimates."""
    settings, m, played = problem.settings, board.m, board.estimates.lottery
    epsilon, delta, theorem = settings.epsilon or EPSILON, settings.delta, settings.constants == "theorem"
    rounds = settings.minimax_rounds or (minimax_rounds(m, epsilon) if theorem else ROUNDS)
    accuracy = (epsilon / 4, delta / (2 * rounds)) if theorem else (epsilon, delta)
    violations = np.zeros(m)
    capped = False
    try:
        for call in range(rounds):
            weights = np.exp(math.sqrt(math.log(m) / rounds) * (violations - violations.max()))
            weights /= weights.sum()
            board.committee[:] = problem.included
            capped |= yield from _greedy(board, problem, weights, *accuracy, call)
            tasks = np.arange(board.n_tasks)
            if theorem:
                size = audit_size(m, rounds, epsilon, delta)
                tasks = Draws(settings.seed, [call, "audit"], board.n_tasks).read(0, size)
            if settings.budget and board.calls_to_measure(board.committee, np.unique(tasks)) > board.meter.available:
                raise Unaffordable(board.outsiders())
            board.meter.read(committee=len(tasks) * (m - 1))
            rates = success_rates((yield from board.measure(board.committee, tasks)))
            played.append((list(board.committee), weights, rates))
            violations += 1 - rates  # a rival's weight grows with what it wins
    except Unaffordable:
        yield from _rounds_on_a_budget(board, problem, rounds - len(played))
        return HALVED
    finally:
        if played:
            board.committee[:], _, board.estimates.rival_rates = max(played, key=lambda entry: entry[2].min())
    claim = f"the lottery and the union (not the single committee) reach (1 - 1/e) of the best theta, less {epsilon:g}"
    few = theorem and rounds < minimax_rounds(m, epsilon)
    return _ending(board, problem, claim, epsilon, capped, few and "minimax_rounds is below the theorem's")


def _rounds_on_a_budget(board: PairBoard, problem: Problem, rounds: int) -> Asking[None]:
    """A few rounds share what is left. With so few, the weights must move much faster than the theorem's."""
    meter, played, k = board.meter, board.estimates.lottery, problem.settings.k
    if problem.settings.minimax_rounds is None:
        rounds = int(max(1, min(rounds, ROUNDS_ON_A_BUDGET, meter.rounds_left / (8 * k))))
    for left in range(rounds, 0, -1):
        violations = sum((1 - rates for _, _, rates in played), np.zeros(board.m))
        weights = np.exp(STEEPNESS * (violations / max(violations.max(), 1e-9) - 1))
        weights /= weights.sum()
        board.committee[:] = problem.included
        calls, waits = meter.available / sum(DECAY**step for step in range(left)), meter.rounds_left / left
        with meter.limited_to((1 - AUDIT_SHARE) * calls, (1 - AUDIT_SHARE) * waits):
            yield from fill_by_halving(board, k, _order(board, problem, weights))
        with meter.limited_to(AUDIT_SHARE * calls, AUDIT_SHARE * waits):
            rates = yield from audit_by_halving(board)
        if rates is not None:
            played.append((list(board.committee), weights, rates))


def _ending(board: PairBoard, problem: Problem, claim: str, epsilon: float, capped: bool, *more: str | bool) -> Ending:
    if problem.settings.constants != "theorem":
        statement = "No guarantee holds with the constants of the paper's experiments; set constants to theorem."
        return Ending(False, False, statement)
    return Ending.promising(
        claim,
        problem.settings.delta,
        capped and "max_rounds_per_step cut a step short",
        epsilon >= 1 and "it needs epsilon below 1",
        board.saw_unknown and "some outcomes are unknown",
        *more,
    )
