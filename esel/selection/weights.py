"""Task weights, which become copies of a task. The copies are one cluster, so they narrow no interval."""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from esel.core.outcomes import Floats, Indices
from esel.core.result import JudgeTally, Result

MOST_COPIES = 20  # of the usual task, while the cells stay few enough; otherwise 2


def copy_counts(ids: Sequence[str], weights: Floats, most_tasks: int) -> Indices:
    """Exact where the weights are in small whole ratios. Otherwise each is within one copy of its share."""
    n = len(weights)
    room = max(2 * n, min(MOST_COPIES * n, most_tasks))
    ratios = weights / weights[weights > 0].min()
    for scale in range(1, int(min(MOST_COPIES, room / ratios.sum())) + 1):
        if np.allclose(scale * ratios, counts := np.round(scale * ratios), rtol=0, atol=1e-3):
            return np.asarray(counts, dtype=np.intp)
    order = np.argsort(ids)  # so that the order of the rows decides nothing
    counts = np.empty(n, dtype=np.intp)
    counts[order] = np.diff(np.round(weights[order].cumsum() * room / weights.sum()), prepend=0)
    return np.asarray(counts, dtype=np.intp)


def counted_once(result: Result, groups: Sequence[str | None], copies: int) -> Result:
    """`groups` has that of each held-out task, and those make so many `copies`. Copies separate no member."""

    def scaled(count: int) -> int:
        return round(count * len(groups) / max(1, copies))

    if holdout := result.holdout:
        against = [replace(each, tasks=scaled(each.tasks)) for each in holdout.against]
        calls = holdout.calls and scaled(holdout.calls)
        holdout = replace(holdout, tally=holdout.tally and JudgeTally(*map(scaled, astuple(holdout.tally))))
        holdout = replace(holdout, tasks=len(groups), unknown=scaled(holdout.unknown), calls=calls, against=against)
    by_group = [replace(each, holdout_tasks=groups.count(each.name)) for each in result.groups]
    members = [replace(each, separated=None) for each in result.members]
    return replace(result, holdout=holdout, groups=by_group, members=members)
