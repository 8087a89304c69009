"""Spells a table's answers as a grader would, so that `Paris`, `paris` and `Paris.` agree."""

from dataclasses import replace

import numpy as np

from esel.core.inputs.names import canonical_name
from esel.core.outcomes import Floats, Indices
from esel.tables.table import Table

MATTERS = 0.05  # of the answers that folding joins, beyond the share of identical ones that are graded differently


def folded(table: Table) -> Table:
    """Unless the grades show that the spelling matters, as it does in code. That is decided for the whole table, since
    a vote may not see a task's own grades."""
    if table.answers is None:
        return table
    from esel.models.graders.ballots import spelling  # which loads every grader

    numbers: dict[str | None, int] = {}
    raw = np.array([numbers.setdefault(each, len(numbers)) for each in table.answers.ravel().tolist()])
    spelt = [each and (canonical_name(spelling(each)) or each) for each in numbers]
    classes: dict[str | None, int] = {}
    joined = np.array([classes.setdefault(each, len(classes)) for each in spelt])
    if len(classes) == len(numbers):
        return table
    given = np.array(list(map(bool, spelt)))[raw] & ~np.isnan(scores := table.scores.ravel())
    columns = np.tile(np.arange(len(table.tasks)), len(table.candidates))[given]
    (pairs, clashes), (more_pairs, more_clashes) = (
        _pairs(codes[given] * len(table.tasks) + columns, scores[given]) for codes in (raw, joined[raw])
    )
    if more_clashes - clashes > (MATTERS + clashes / max(1, pairs)) * (more_pairs - pairs):
        return table
    return replace(table, answers=np.array(spelt, dtype=object)[raw].reshape(table.answers.shape))


def _pairs(keys: Indices, scores: Floats) -> tuple[float, float]:
    """How many pairs of cells share a key, and how many of those are one right and one wrong."""
    classes = np.unique_inverse(keys).inverse_indices
    sizes, right = np.bincount(classes), np.bincount(classes, scores)
    return float((sizes * (sizes - 1)).sum() / 2), float((right * (sizes - right)).sum())
