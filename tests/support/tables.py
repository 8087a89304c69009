"""Drives selectors over synthetic tables."""

import numpy as np

from esel.selectors import SELECTORS
from esel.selectors.board import UNASKED, Board, Meter, Reply
from esel.settings import Settings


def random_table(seed, m, n):
    rng = np.random.default_rng(seed)
    skill = rng.uniform(0.02, 0.9, (m, 4))[:, rng.integers(4, size=n)] * rng.uniform(0.1, 1, (m, 1))
    return (rng.random((m, n)) < skill).astype(np.int8)


def drive(steps, table):
    try:
        batch = next(steps)
        while True:
            batch = steps.send(Reply(table[batch.candidates, batch.tasks], len(batch.tasks)))
    except StopIteration as end:
        return end.value


def play(method, table, meter=None, **settings):
    board = Board(np.full(table.shape, UNASKED, dtype=np.int8), meter or Meter())
    return board, drive(SELECTORS[method](board, Settings(**settings)), table)


def coverage(table, committee):
    return table[list(committee)].max(axis=0).mean()
