"""Under a limit on latency, asks each model a few tasks one at a time, to time it as a served model would be."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from esel.core.outcomes import UNASKED, Indices
from esel.selection.feedback.board import BinaryBoard
from esel.selection.feedback.protocol import Asking, Exhausted

LEAST_PROBES, MOST_PROBES, FOR_A_CANDIDATE = 8, 24, 2  # for each model
MOST_OF_BUDGET = 0.5


def probe(boards: Sequence[BinaryBoard], models: Sequence[Indices]) -> Asking[None]:
    """`models` has the rows of each. The calls count as any others do, and go to the first board that needs any."""
    meter, answers = boards[0].meter, boards[0].answers
    assert answers is not None
    assert answers.timed_alone is not None
    yield from boards[0].wait()
    most = MOST_OF_BUDGET * meter.budget / boards[0].calls_per_cell / max(1, len(models))
    wanted = [
        int(
            min(np.clip(FOR_A_CANDIDATE * len(rows), LEAST_PROBES, MOST_PROBES) - answers.timed_alone[rows].sum(), most)
        )
        for rows in models
    ]
    taking_turns = meter.conditions and meter.conditions.taking_turns
    everyone = range(len(models))
    with suppress(Exhausted):
        for together in [[model] for model in everyone] if taking_turns else [list(everyone)]:
            for turn in range(max((wanted[model] for model in together), default=0)):
                rows = np.array([models[each][turn % len(models[each])] for each in together if turn < wanted[each]])
                for board in boards:
                    open_ = board.cells[rows] == UNASKED
                    if (own := open_.any(axis=1)).any():
                        meter.rounds_left += 1
                        yield from board.buy(rows[own], open_[own].argmax(axis=1))
                    rows = rows[~own]
