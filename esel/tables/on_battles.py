"""Selecting on battles that are not rankings, because they have gaps or cycles.

The usual selectors sort, which would guess at a missing comparison and break a cycle arbitrarily. This one looks at
every recorded comparison instead, and at nothing else.
"""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from esel.core.errors import InputError
from esel.core.outcomes import MISSED, SOLVED, UNKNOWN
from esel.core.result import Guarantee, Result
from esel.selection.exact.instance import Words, pack
from esel.selection.feedback.board import Board
from esel.selection.feedback.protocol import Asking, Ending
from esel.selection.problem import Problem, check_costs
from esel.selection.selectors.registry import Selector
from esel.tables.battles import Battles
from esel.tables.battles_to_scores import cycles
from esel.tables.driver import run_problem
from esel.tables.scored import Outcomes
from esel.tables.table import Table
from esel.tables.whole_audit import whole_audit

MAX_SEARCH_WORDS = 2 * 10**9  # some seconds
STEP_WORDS = 20_000  # what one step of the search costs beside its arrays, in the same unit


def select_on_battles(problem: Problem, table: Table) -> Result:
    """The table is in the problem's order, and holds battles or the scores made of them."""
    battles, gaps, cyclic = table.battles, table.gaps(), cycles(table)
    record = Outcomes(table.scores) if battles is None else battles
    selector = _selector(record, problem, complete=not gaps)
    result = run_problem(problem, record, selector)
    warnings = [
        table.from_battles,
        cyclic and f"{cyclic} Each battle counts as it was recorded.",
        gaps,
        gaps and _what_is_proved(record, problem.rows(result.committee)),
    ]
    result.warnings[:0] = filter(None, warnings)
    if cyclic and selector is None and (result.guarantee.holds or result.certificate):
        statement = "The paper's guarantee no longer applies: it needs a ranking on every task."
        result = replace(result, guarantee=Guarantee(False, statement), certificate=None)
    if cyclic:
        result = replace(result, members=[replace(each, separated=each.separated and False) for each in result.members])
    return result


def _selector(record: Battles | Outcomes, problem: Problem, *, complete: bool) -> Selector | None:
    """None where the method's own selector can run. The record is in the problem's order."""
    capped = problem.settings.budget is not None or problem.settings.reads is not None
    if isinstance(record, Outcomes) and not (complete or capped) and problem.method == "erm":
        return partial(_read_what_was_played, record=record)
    if isinstance(record, Outcomes) and (complete or not problem.audited):
        return None
    if not capped and problem.audited:
        return partial(whole_audit, record=record)
    if not capped and problem.method == "erm" and isinstance(record, Battles):
        return partial(_choose, battles=record.first(problem.n_selection))
    if not complete:
        raise InputError(
            f"{'With a budget, ' if capped else ''}{problem.method} would ask for comparisons that were not recorded. "
            "Leave out --method, --budget, --tolerance and --reads to use all that were, or keep a complete part "
            "with --missing drop-tasks or drop-candidates."
        )
    return None


def _read_what_was_played(board: Board, problem: Problem, record: Outcomes) -> Asking[Ending]:
    """The seats are then filled by rates. That a battle was never played says nothing against either side."""
    rows, items = np.nonzero(record.cells[:, : board.n_tasks] != UNKNOWN)
    yield from board.buy(rows, items)
    board.meter.read(candidate=len(rows))
    return Ending(False, False, "The paper's guarantee no longer applies: some comparisons are missing.")


def _choose(board: Board, problem: Problem, battles: Battles) -> Asking[Ending]:
    yield from board.buy(battles.firsts, battles.tasks * board.m + battles.seconds)
    board.meter.read(candidate=len(battles))
    outside, seats = len(board.outsiders()), problem.settings.k - len(board.committee)
    size = board.m * math.ceil(board.n_tasks / 64)
    too_many = math.comb(outside, seats) * size + math.comb(outside, seats - 1) * STEP_WORDS > MAX_SEARCH_WORDS
    if not too_many:
        board.committee[:] = _best(battles, problem)
    return Ending.promising(
        "no committee of this size has a higher theta",
        None,
        too_many and "there are too many committees to try, so the seats were filled greedily",
        battles.missing > 0 and "some comparisons are missing",
    )


def _best(battles: Battles, problem: Problem) -> list[int]:
    """Tries every committee. Against each rival, it counts the tasks on which some member met that rival."""
    m, included, k = battles.shape[0], problem.included, problem.settings.k

    def packed(member: int) -> Words:
        status = battles.covers(member)
        return pack(np.array([status == SOLVED, status != UNKNOWN]))

    bits = np.array([packed(member) for member in range(m)])  # members x (covered, met) x rivals x words
    spare = check_costs(problem.costs, problem.settings.max_cost, included, k)
    costs = np.zeros(m) if problem.costs is None or math.isinf(spare) else problem.costs
    others = np.delete(np.arange(m), included)
    best, most = included, (-1.0, -1.0)
    for places in itertools.combinations(range(len(others) - 1), k - len(included) - 1):
        chosen, lasts = others[list(places)].tolist(), others[places[-1] + 1 if places else 0 :]
        if not len(lasts := lasts[costs[chosen].sum() + costs[lasts] <= spare]):
            continue
        counts = np.bitwise_count(np.bitwise_or.reduce(bits[included + chosen]) | bits[lasts]).sum(axis=-1)
        rates = counts[:, 0] / np.maximum(counts[:, 1], 1)
        worst, mean = rates.min(axis=1), rates.mean(axis=1)
        top = np.lexsort((-mean, -worst))[0]
        if (value := (float(worst[top]), float(mean[top]))) > most:
            best, most = [*included, *chosen, int(lasts[top])], value
    merits = battles.merit(battles.shape[1])
    return included + sorted(best[len(included) :], key=lambda row: -merits[row])


def _what_is_proved(record: Battles | Outcomes, committee: list[int]) -> str:
    """The committee's value if every missing comparison were lost, and if every one were won."""
    members = np.array([record.covers(member) for member in committee])
    least, most = (float(each.any(axis=0).mean(axis=1).min()) for each in (members == SOLVED, members != MISSED))
    return (
        "Missing comparisons are unknown, and none is inferred. The values shown are estimates: over all tasks, the "
        f"battles prove only that this committee's is between {least:.1%} and {most:.1%}."
    )
