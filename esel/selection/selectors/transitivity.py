"""A spot check of a judge. Pairwise guarantees assume one ranking for each task, and a real judge may have none."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from esel.core.errors import plural
from esel.core.outcomes import MISSED, SOLVED, TIED, UNASKED, Cells, Indices
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.feedback.protocol import Asking, Ending, Exhausted
from esel.selection.selectors.draws import random_words

SPOT_CHECKS = 60  # a judge that flips a tenth of its verdicts passes them all with a chance of 0.9 ** 60, or 1 in 550
CHAINS = 20_000  # looked at, to find those to check
MOST_ROUNDS = 3


def spot_check(board: PairBoard, seed: int, ending: Ending) -> Asking[Ending]:
    """The ending, if comparisons whose outcomes follow from others come out that way. Otherwise nothing is claimed.

    They are no part of the paper's methods, so they count as no reads.
    """
    checked = 0
    reason = "too little of the budget was left to check that the judge is consistent"
    with suppress(Exhausted):
        for _ in range(MOST_ROUNDS + 1):
            rows, items, implied = _chains(board, seed)
            outcomes = board.compare(rows, items)
            if ((outcomes >= MISSED) & (outcomes != implied)).any():
                reason = "the judge contradicts itself, as by preferring A to B, B to C and C to A on one task"
                break
            if checked >= SPOT_CHECKS or not len(fresh := np.flatnonzero(outcomes == UNASKED)):
                passed = f", and {plural(checked, 'extra comparison')} agreed with that" if checked else ""
                return replace(ending, statement=f"{ending.statement} It assumes one ranking on each task{passed}.")
            # A tie that flips is still a tie, so wins say more.
            fresh = fresh[np.argsort(implied[fresh] == TIED, kind="stable")][: SPOT_CHECKS - checked]
            yield from board.buy(rows[fresh], items[fresh])
            yield from board.wait()
            checked += int((board.compare(rows[fresh], items[fresh]) >= MISSED).sum())
        else:
            reason = "too few comparisons could be had to check that the judge is consistent"
    board.estimates.withdraw_claims()
    return Ending(ending.limited, False, f"No guarantee is given: {reason}.")


def _chains(board: PairBoard, seed: int) -> tuple[Indices, Indices, Cells]:
    """Some distinct A against C, where A is known to be at least as good as a B that is at least as good as C.

    Returns A, the item, and the outcome that follows.
    """
    m, (tasks, rows, rivals, outcomes) = board.m, board.comparisons()
    forward, backward = outcomes != MISSED, outcomes != SOLVED
    uppers = np.concatenate([board.items(tasks, rows)[forward], board.items(tasks, rivals)[backward]])
    lowers = np.concatenate([board.items(tasks, rivals)[forward], board.items(tasks, rows)[backward]])
    order = np.lexsort((lowers, uppers))
    uppers, lowers = uppers[order], lowers[order]
    starts = np.searchsorted(uppers, lowers)
    ends = (np.searchsorted(uppers, lowers, side="right") - starts).cumsum()  # chains are numbered by their first link
    total = int(ends[-1]) if len(ends) else 0
    words = random_words(seed, "spot check", 0, min(total, CHAINS))
    numbers = np.argsort(words) if total <= CHAINS else (words % total).astype(np.intp)
    links = np.searchsorted(ends, numbers, side="right")
    tops, middles, bottoms = uppers[links], lowers[links], lowers[starts[links] + ends[links] - 1 - numbers]
    strict = (board.compare(tops % m, middles) == SOLVED) | (board.compare(middles % m, bottoms) == SOLVED)
    keys = (np.minimum(tops, bottoms) * m + np.maximum(tops, bottoms) % m) * 2 + strict
    keep = np.sort(np.unique(keys, return_index=True)[1])
    return tops[keep] % m, bottoms[keep], np.where(strict[keep], SOLVED, TIED).astype(np.int8)
