"""The manual's recipe for adding an objective, followed for the share of tasks that at least two members solve."""

from itertools import combinations

import numpy as np
import pytest

import esel
from esel.selection.estimation import score
from esel.selection.feedback.protocol import Ending
from esel.selection.objectives import registry
from esel.selection.objectives.max_coverage import Coverage
from esel.selection.objectives.players import EveryMember
from esel.selection.selectors import registry as selectors
from tests.support.tables import random_table


class Twice(Coverage):
    name, setting, methods = "double coverage", "twice", ("try-all",)

    def value(self, scores, committee):
        return float((scores[list(committee)].sum(axis=0) >= 2).mean())

    def scorecard(self, links, tasks):
        return score([(sum(links) >= 2).astype(np.int8)], tasks)

    def players(self, board, committees):
        return [EveryMember(board, members) for members in committees]


def try_all(board, problem):
    yield from board.buy_block(range(board.m), np.arange(board.n_tasks))
    committees = combinations(range(board.m), problem.settings.k)
    board.committee[:] = max(committees, key=lambda rows: problem.objective.value(board.cells, rows))
    return Ending(False, False, "Every committee was tried.")


def test_an_objective_that_is_entered_is_chosen_for_and_checked(monkeypatch, tmp_path):
    table = random_table(0, 7, 400)
    with pytest.raises(esel.InputError, match="'twice' is not one for binary feedback"):
        esel.replay(table, 3, objective="twice")
    monkeypatch.setattr(registry, "OBJECTIVES", [*registry.OBJECTIVES, Twice()])
    monkeypatch.setitem(selectors._SELECTORS, "try-all", try_all)
    recorded = esel.replay(table, 3, objective="twice")
    live = esel.select(range(7), range(400), 3, solves=lambda t, row: table[row, t], objective="twice", out=tmp_path)
    assert (live.committee, live.value, live.holdout.value) == (
        recorded.committee,
        recorded.value,
        recorded.holdout.value,
    )
    on_all = (live.value * (400 - live.holdout.tasks) + live.holdout.value * live.holdout.tasks) / 400
    assert on_all == pytest.approx(Twice().value(table, live.committee))
    assert on_all < esel.objectives.coverage(table, live.committee)
    assert "double coverage" in (tmp_path / "report.html").read_text().lower()
