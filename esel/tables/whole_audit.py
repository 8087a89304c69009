"""An audit of a record with gaps, from all that it holds.

The paper's audits sample tasks and stop at the first member that covers, which leaves more undecided than need be.
"""

import numpy as np

from esel.core.outcomes import MISSED
from esel.selection.estimation import score
from esel.selection.feedback.board import Board
from esel.selection.feedback.protocol import Asking, Ending, RecordedOutcomes
from esel.selection.problem import Problem


def whole_audit(board: Board, problem: Problem, record: RecordedOutcomes) -> Asking[Ending]:
    for member in sorted({member for committee in problem.audited for member in committee}):
        items = np.flatnonzero(record.covers(member).T >= MISSED)
        yield from board.buy(np.full(len(items), member), items)
    board.meter.read(committee=board.meter.distinct)
    audits = []
    for committee in problem.audited:
        card = score(map(record.covers, committee), problem.tasks)
        low, high = card.interval()
        audits.append((min(max(card.steps[-1], low), high), [low, high]))
    best = audits.index(max(audits))
    board.committee[:], board.estimates.audits = problem.audited[best], audits
    board.estimates.value, board.estimates.interval = audits[best]
    statement = (
        "Measured on all that was recorded. Each 95% interval is about new tasks like these, and allows for what is "
        "missing going either way."
    )
    return Ending(False, False, statement)
