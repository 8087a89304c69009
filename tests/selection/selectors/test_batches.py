"""The opening of a budgeted method, on a board whose batches may overlap."""

import numpy as np

from esel.core.budget import CallsPerQuery
from esel.core.outcomes import SOLVED
from esel.selection.feedback.board import BinaryBoard
from esel.selection.feedback.conditions import Conditions, ModelState
from esel.selection.feedback.protocol import Meter
from esel.selection.selectors.batches import ask_everyone, window_of

M, N = 20, 1000


def overlapping_board():
    conditions = Conditions([ModelState(1000, False, True, None, None, None)], np.zeros(M, dtype=int), 0)
    return BinaryBoard(M, N, Meter(2000, overlaps=True, conditions=conditions), CallsPerQuery(1, 0))


def test_the_opening_fills_the_window_with_two_candidates_on_each_of_many_tasks():
    board = overlapping_board()
    batch = next(ask_everyone(board, 0.04, scouted=N))
    assert np.bincount(batch.candidates).tolist() == [window_of(board) // M] * M
    assert np.bincount(batch.tasks).tolist() == [M] * 4 + [2] * 110


def test_nothing_is_scouted_where_a_window_of_outcomes_is_already_known():
    board = overlapping_board()
    board.cells[0, :500] = SOLVED
    batch = next(ask_everyone(board, 0.04, scouted=N))
    assert np.bincount(batch.tasks).tolist() == [M - 1] * 4
