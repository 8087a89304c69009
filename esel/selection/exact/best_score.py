"""The committee whose best member has the highest mean score, by branch and bound on the members' gains."""

import math
import time
from typing import NamedTuple

import numpy as np

from esel.selection.exact.instance import Integers, Question

SCALE = 1 << 30  # scores are rounded to whole numbers, so that sums are the same on every CPU
NODE_CELLS = 20_000  # the work of a node, apart from its cells


class Best(NamedTuple):
    members: list[int]  # rows, without the included ones
    bound: float | None  # on any committee's mean, if this one was not proved the best


def best_by_score(question: Question, max_cells: float = math.inf, deadline: float = math.inf) -> Best:
    """The limits apply once there is a committee. The first to be found is greedy's."""
    scores = np.rint(question.scores * SCALE).astype(np.int32)
    costs = np.zeros(len(scores)) if question.costs is None else question.costs
    best, members, bound, cells = -1, list[int](), -1, 0

    def extend(chosen: list[int], reached: Integers, rows: Integers, spare: float) -> None:
        nonlocal best, members, bound, cells
        total, seats = int(reached.sum(dtype=np.int64)), question.seats - len(chosen)
        if not seats:
            best, members = max((best, members), (total, chosen), key=lambda each: each[0])
            return
        raised = np.maximum(scores[rows], reached)
        gains, ceiling = raised.sum(axis=1, dtype=np.int64) - total, int(raised.max(axis=0).sum(dtype=np.int64))
        cells += raised.size + NODE_CELLS
        order = np.argsort(-gains, kind="stable")
        rows, gains = rows[order], gains[order]
        for place, row in enumerate(rows[: len(rows) - seats + 1].tolist()):
            if (most := min(ceiling, total + int(gains[place : place + seats].sum()))) <= best:
                return
            if best >= 0 and (cells > max_cells or time.monotonic() > deadline):
                bound = max(bound, most)
                return
            rest = rows[place + 1 :]
            if question.costs is None or costs[row] + np.sort(costs[rest])[: seats - 1].sum() <= spare:
                extend([*chosen, row], np.maximum(scores[row], reached), rest, spare - costs[row])

    extend([], scores[question.included].max(axis=0, initial=0), question.free, question.spare)
    return Best(members, bound / SCALE / question.n_tasks if bound > best else None)
