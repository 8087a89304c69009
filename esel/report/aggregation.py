"""What a committee achieves and costs once something has to pick one answer: by a vote, or in a cascade.

A live check stops at the first member that solves a task, so the cells that are missing are those of the easy tasks,
and an average over the known ones would be biased. Every figure here is instead a `Span` over all the ways in which
the missing cells could have come out. It is a single number where they cannot matter.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Literal

import numpy as np

from esel.core.outcomes import MISSED, SOLVED, Cells, Flags, Floats, TaskLabel
from esel.selection.estimation import score
from esel.selection.results.vote_bounds import bounds, votes
from esel.store.details import CheckedInTurn, MemberShare, Span, Vote

ABSTAINS = ""  # the ballot of a reply in which no answer can be found
MAX_ORDER_WORK = 200_000_000  # subsets x members x tasks
MAX_ORDERED = 12


def share(surely: Flags, possibly: Flags) -> Span:
    return Span(low=float(surely.mean()), high=float(possibly.mean()))


def at_least(cells: Cells, count: int) -> Span:
    """The share of tasks (columns) that this many members (rows) solve."""
    return share((cells == SOLVED).sum(axis=0) >= count, (cells != MISSED).sum(axis=0) >= count)


def seats(names: Sequence[str], cells: Cells) -> list[MemberShare]:
    solved, open_ = cells == SOLVED, cells != MISSED
    solvers, possible = solved.sum(axis=0), open_.sum(axis=0)
    return [
        MemberShare(name=name, alone=share(sure, maybe), only=share(sure & (possible == 1), maybe & (solvers == sure)))
        for name, sure, maybe in zip(names, solved, open_, strict=True)
    ]


def vote(ballots: Sequence[Sequence[str | None]], cells: Cells, tasks: Sequence[TaskLabel]) -> Vote:
    """The answer that most members give wins, and a tie goes to the earliest member.

    `ballots` is tasks x members, with None where no answer is stored.
    """
    results, cast = votes(ballots, cells)
    most = np.array([max(Counter(filter(None, each)).values(), default=0) for each in cast])
    missing, (low, high) = np.array([each.count(None) for each in cast]), bounds(results)
    interval = score([results[None]], tasks).interval()
    return Vote(right=Span(low=low, high=high), interval=interval, agreed=share(most >= 2, most + missing >= 2))


def cascade(
    names: Sequence[str], cells: Cells, costs: Floats | None, unit: Literal["dollars", "cost"] | None
) -> CheckedInTurn:
    """Ask the members in turn until a checker accepts an answer, in the order whose worst case costs least."""
    prices = np.ones(cells.shape) if costs is None else costs
    searched = len(cells) <= MAX_ORDERED and 2 ** len(cells) * cells.size <= MAX_ORDER_WORK
    order = (_best_order if searched else _greedy_order)(cells != SOLVED, prices)
    surely, possibly = (_reaching(passed[order]) for passed in (cells == MISSED, cells != SOLVED))

    def mean(amounts: Floats) -> Span:
        low, high = (float((amounts * reached).sum(axis=0).mean()) for reached in (surely, possibly))
        return Span(low=low, high=high)

    return CheckedInTurn(
        order=[names[seat] for seat in order],
        reached=list(map(share, surely, possibly)),
        calls=mean(np.ones(1)),
        unit=unit,
        cost=mean(prices[order]),
        cost_of_all=float(prices.sum(axis=0).mean()),
        searched=searched,
    )


def _reaching(passed: Flags) -> Flags:
    """Which tasks reach each member, given which ones each passes on."""
    return np.vstack([np.ones_like(passed[:1]), np.logical_and.accumulate(passed[:-1])])


def _best_order(passed: Flags, prices: Floats) -> list[int]:
    """What a member costs depends on who came before and not on their order, so subsets are enough."""
    k = len(passed)
    best: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}
    for subset in range(2**k - 1):
        spent, order = best[subset]
        extra = np.round(prices @ passed[order].all(axis=0), 12).tolist()
        for seat in set(range(k)) - set(order):
            longer = (spent + extra[seat], [*order, seat])
            best[subset | 1 << seat] = min(longer, best.get(subset | 1 << seat, longer))
    return best[2**k - 1][1]


def _greedy_order(passed: Flags, prices: Floats) -> list[int]:
    """Next is whoever solves the most of what is left for its cost."""
    order, left, waiting = [], np.ones(passed.shape[1], dtype=np.bool_), list(range(len(passed)))
    while waiting:
        yields = (~passed[waiting] & left).sum(axis=1) / np.maximum(prices[waiting] @ left, 1e-300)
        order.append(waiting.pop(int(yields.argmax())))
        left &= passed[order[-1]]
    return order
