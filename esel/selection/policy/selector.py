"""Chooses a policy: from every cell, or on a budget by Thompson sampling.

On a budget, each round draws some complete tables that agree with the answers so far, and each nominates its own
policy and its own best single candidate. The round buys the cells that those would use and whose outcomes are most in
doubt for their price. So an expensive model is asked mainly on the tasks that would be escalated to it.
"""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from esel.core.errors import InputError
from esel.core.outcomes import MISSED, SOLVED, UNASKED, UNKNOWN, Floats, Indices
from esel.core.policy import Policy
from esel.selection.feedback.board import BinaryBoard
from esel.selection.feedback.protocol import Asking, Ending, Exhausted
from esel.selection.policy.imputation import Imputer, cell_costs
from esel.selection.policy.regression import TextModel
from esel.selection.policy.search import Found, Goal, find_policy
from esel.selection.problem import Problem
from esel.selection.selectors.batches import ask_everyone, queries_left, send, window_of, with_pending
from esel.selection.selectors.draws import random_shares
from esel.selection.selectors.estimates import success_rates
from esel.selection.selectors.model_choice import waiting_times

NO_GUARANTEE = "The choice of a policy carries no guarantee; judge it by the held-out check."
ROUNDS, ROUNDS_WITH_TURNS = 12, 3
TRIAL_TASKS = 5  # that show whether a function gives costs, before the rest is paid for
OPENING = 0.1  # of the budget, to ask everyone on the first tasks
TABLES = 12  # drawn for a round
LEAST_DEVIATION = 0.1  # added to that of each cell, so that easy tasks are not all left out
FOR_THE_CHEAP = 0.1  # of the mean candidate's dollars, that each may have while only one is nominated
CHEAPEST = 1 / 100  # no price counts as less than this share of the usual one


def choose_policy(board: BinaryBoard, problem: Problem, text: TextModel | None) -> Asking[Ending]:
    """It leaves the cells on the board; `choice_on` then gives the policy, however this ended."""
    everyone, meter = np.arange(board.m), board.meter
    count = _affordable_tasks(board)
    # What a time affords is only a guess until some replies have come.
    if problem.method == "erm" or (count == board.n_tasks and problem.time_cap is None):
        has_trial = board.answers and board.answers.optional and meter.rounds_left > 1
        try:
            for end in (min(count, TRIAL_TASKS), count) if has_trial else (count,):
                yield from board.buy_block(everyone, np.arange(max(1, end)))
                require_costs(board, problem)
        except Exhausted:
            count = 0
        meter.candidate_reads = int((board.cells != UNASKED).sum())
        return Ending(count < board.n_tasks, False, NO_GUARANTEE)
    limited = True
    with suppress(Exhausted):
        limited = yield from _thompson(board, problem, text)
    return Ending(limited, False, NO_GUARANTEE)


def _affordable_tasks(board: BinaryBoard) -> int:
    return int(min(board.affordable_tasks(), board.meter.reads_left / board.m))


def _thompson(board: BinaryBoard, problem: Problem, text: TextModel | None) -> Asking[bool]:
    """Returns whether more would have been bought."""
    meter = board.meter
    turns = meter.conditions and meter.conditions.taking_turns
    rounds = int(min(meter.rounds_left, ROUNDS_WITH_TURNS if turns else ROUNDS, 1 + queries_left(board) // 8))
    imputer = Imputer(board, problem, _tasks_in_play(board, problem), text)
    yield from ask_everyone(board, max(OPENING, 1 / max(1, rounds)))
    for left in range(rounds - 1, 0, -1):
        require_costs(board, problem)
        if not (board.cells >= MISSED).any():
            yield from board.wait()
        if not (count := math.ceil(queries_left(board) / left)):
            break
        rows, tasks = _next_batch(board, problem, imputer, count, left)
        if not len(rows):
            return False
        keep = np.unique(rows) if turns else None
        yield from send(board, rows, tasks, [], min(len(rows), window_of(board)), keep)
    return True


def _tasks_in_play(board: BinaryBoard, problem: Problem) -> int:
    """A small budget reaches only so many, and the members of a policy must be seen on the same ones."""
    outcomes = queries_left(board) + int((board.cells != UNASKED).sum())
    cheap = board.meter.prices is not None
    return int(min(board.n_tasks, max(64, outcomes if cheap else outcomes / (problem.settings.k + 1))))


def _next_batch(
    board: BinaryBoard, problem: Problem, imputer: Imputer, count: int, number: int
) -> tuple[Indices, Indices]:
    """Cells worth `count` calls of the usual price, the most useful first."""
    meter, cells = board.meter, with_pending(board, imputer.size)
    open_ = cells == UNASKED
    if not open_.any():
        return np.arange(0), np.arange(0)
    prices = np.ones(board.m) if meter.prices is None else np.maximum(meter.prices, CHEAPEST)
    values = np.zeros(cells.shape)
    values[open_.all(axis=1)] = 1  # those that the opening did not reach
    if (cells >= MISSED).any():
        imputer.learn(8)
        for bias in (0, 1.5, 4.5):  # if the favourites run out of cells, outsiders get their chance
            usefulness, nominated = _usefulness(imputer, problem, bias)
            values[imputer.rows] += usefulness / (1 + 2 * bias)
            if not bias:
                meter.leaders = problem.rows(name for name, _ in nominated.most_common(problem.settings.k))
                if len(nominated) == 1 and meter.prices is not None:
                    # A router is nominated only once its cheap member has been seen enough, so those are not dropped.
                    spent = (~open_).sum(axis=1) * prices
                    values[spent < FOR_THE_CHEAP * spent.mean()] = values.max(axis=0) / np.sqrt(TABLES)
            if np.count_nonzero(values * open_, axis=1) @ prices >= count:
                break
    values *= open_
    meter.contenders = int(values.any(axis=1).sum())
    weights = 1 / np.sqrt(prices)
    if meter.conditions:
        pending = np.bincount(board.pending.candidates, minlength=board.m)
        weights /= np.sqrt(waiting_times(meter.conditions, pending))
    # Each candidate takes its own cells from the best down, and each one that it has makes the next worth less.
    tasks = np.argsort(-values, axis=1, kind="stable")
    had = (~open_).sum(axis=1) + random_shares(problem.settings.seed, ["turns", number], board.m)
    quotients = weights[:, None] * np.take_along_axis(values, tasks, axis=1)
    quotients /= had[:, None] + np.arange(imputer.size)
    order = np.argsort(-quotients, axis=None, kind="stable")[: np.count_nonzero(quotients)]
    order = order[: max(1, int((prices[order // imputer.size].cumsum() <= count).sum()))]
    return order // imputer.size, tasks.ravel()[order]


def _usefulness(imputer: Imputer, problem: Problem, bias: float) -> tuple[Floats, Counter[str]]:
    """Of each cell: how many of the nominees would use it, and how much its outcome is in doubt. Also their members.

    Routers and thresholds are learnt from a fair sample of each member's replies, so those use all of its cells alike.
    """
    (uses, row_uses), nominated = np.zeros((2, *imputer.known.shape)), Counter[str]()
    if imputer.known.all():
        return uses, nominated
    for sample in imputer.samples(TABLES, bias):
        found = find_policy(sample, goal_of(problem, imputer), imputer.text, quick=True)
        policy, baseline = found.chosen.policy, sample.rows[found.baseline.policy.members[0]]
        nominated.update(policy.members)
        by_rows = sample.signals or (imputer.text and (policy.by_text or not imputer.can_vote))
        (row_uses if by_rows else uses)[baseline] += 1
        if by_rows:
            row_uses[[sample.rows[name] for name in policy.members]] += 1
        else:
            uses += sample.asked(policy)
    doubts = imputer.deviations() + LEAST_DEVIATION
    usual = (doubts * ~imputer.known).sum(axis=1) / np.maximum((~imputer.known).sum(axis=1), 1)
    return np.maximum(np.sqrt(uses / TABLES) * doubts, np.sqrt(row_uses / TABLES) * usual[:, None]), nominated


def goal_of(problem: Problem, imputer: Imputer) -> Goal:
    settings = problem.settings
    limit = math.inf if settings.max_cost is None else settings.max_cost
    required = tuple(dict.fromkeys(settings.include))
    terms = settings.k, problem.policy_tolerance, limit, required, imputer.can_vote, settings.negative_weights
    return Goal(*terms, settings.max_latency or math.inf)


@dataclass(frozen=True)
class Choice:
    policy: Policy
    baseline: str  # the user's, or else the best single candidate
    found: Found | None = None  # None if no outcome was obtained
    can_vote: bool = False  # there were answers
    priced: bool = False  # there were costs; otherwise calls stood for them
    little_known: Sequence[str] = ()  # left out for that reason

    def alone(self, name: str) -> "Choice":
        """With this one candidate for the policy."""
        policy, found = Policy.vote([name]), self.found
        option = next((each for each in found.options if each.policy == policy), None) if found else None
        return replace(self, policy=policy, found=replace(found, chosen=option) if found and option else None)


def choice_on(board: BinaryBoard, problem: Problem, text: TextModel | None) -> Choice:
    """The policy that the board's cells speak for."""
    known = board.cells >= MISSED
    require_costs(board, problem)
    if (seen := np.flatnonzero(known.any(axis=0))).size:
        imputer = Imputer(board, problem, int(seen[-1]) + 1, text)
        imputer.learn(40, final=True)
        if len(imputer.rows):
            found = find_policy(imputer.pooled(), goal_of(problem, imputer), text)
            # One that was asked little because it did badly needs no mention.
            doubted = (board.cells == UNKNOWN).any(axis=1) | (success_rates(board.cells) > found.baseline.measured)
            left_out = np.setdiff1d(np.flatnonzero(doubted), imputer.rows)
            names, best = [problem.candidates[row] for row in left_out], found.baseline.policy.members[0]
            return Choice(found.chosen.policy, best, found, imputer.can_vote, imputer.priced, sorted(names))
    cheapest = 0 if problem.costs is None else int(np.nan_to_num(problem.costs, nan=np.inf).argmin())
    names = [problem.candidates[row] for row in problem.included or problem.yardsticks or [cheapest]]
    return Choice(Policy.vote(names), problem.settings.baseline or names[0])


def require_costs(board: BinaryBoard, problem: Problem) -> None:
    """Stop as soon as it is clear that the outcomes come without the costs that the settings need."""
    answers, cells = board.answers, board.cells
    assert answers is not None
    known, ballots = cells >= MISSED, answers.ballots[:, : board.n_tasks]
    replied = (cells == SOLVED) | (known & (ballots != 0))  # a miss may be a failed call
    unpriced = replied.any(axis=1) & np.isnan(cell_costs(board, problem)[:, 0])
    if problem.needs_costs and unpriced.any():
        fix = "Return esel.Outcome(right, cost=...), or give costs" if answers.optional else "Give its price or costs"
        raise InputError(
            f"{problem.needs_costs} needs to know what calls cost, and no answer of "
            f"{problem.candidates[int(unpriced.argmax())]} has a cost. {fix}; or exclude it."
        )
