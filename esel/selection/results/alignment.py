"""Finds a candidate whose results seem to be filed under the wrong tasks.

Real systems find much the same tasks hard, or share a speciality. One whose task ids are shuffled is related to nobody,
and so seems to solve just what the others miss.
"""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from esel.core.errors import InputError
from esel.core.outcomes import Floats, Indices, Scores

MOST_TASKS = 5000
FEWEST_CANDIDATES, FEWEST_SHARED = 4, 30
FAIR = 0.5  # of the median candidate's mean score, above the lowest score
LEAST_ACCURACY = 0.2
UNRELATED, RELATED = 3.5, 6  # standard errors of a correlation
COPY = 0.9  # a correlation
RUN = 10  # tasks in a row, which stand in for a group
SPECIALISED = 3  # times the usual share of a candidate's variance that its groups explain


def misaligned(scores: Scores, names: Sequence[str], groups: Sequence[str | None]) -> list[str]:
    """The name of each such row. Scores are candidates x tasks, with NaN where there is none."""
    if len(scores) < FEWEST_CANDIDATES or not scores.size:
        return []
    counts = (~np.isnan(scores)).sum(axis=0)
    columns = np.flatnonzero(counts >= min(max(3, np.sort(counts)[-MOST_TASKS:][0]), len(scores)))
    if len(columns := columns[:: 1 + len(columns) // (2 * MOST_TASKS)]) < FEWEST_SHARED:
        return []
    known = ~np.isnan(scores := scores[:, columns].astype(np.float64))
    sizes, filled = known.sum(axis=1), np.nan_to_num(scores)
    means = filled.sum(axis=1) / np.maximum(sizes, 1)
    centred = np.where(known, filled - means[:, None], 0)
    others = (centred.sum(axis=0) - centred) / np.maximum(known.sum(axis=0) - known, 1)
    with_all = _row_by_row(centred, others, known)
    pairs, shared = _correlations(centred, centred, known)
    np.fill_diagonal(pairs, 0)
    noise = UNRELATED + np.sqrt(np.log(len(scores))) / 2  # for the largest of many
    beyond_noise = (np.abs(pairs) - noise / np.sqrt(np.maximum(shared, 1))).max(axis=1)
    usual = np.quantile(with_all[sizes >= min(FEWEST_SHARED, sizes.max())], 1 / 3)
    suspect = (beyond_noise < 0) & ((usual - with_all) * np.sqrt(sizes) > RELATED) & centred.any(axis=1)
    # A lone specialist gains on easy tasks and loses on others' topics, which can cancel out in a straight line.
    for relation in (with_all, _row_by_row(centred, others**2, known)):
        suspect &= relation * np.sqrt(sizes) < UNRELATED
    lowest, is_binary = np.nanmin(scores), np.isin(filled, (0, 1)).all()
    suspect &= means - lowest >= max(FAIR * (np.median(means) - lowest), LEAST_ACCURACY * is_binary)
    by_group = np.unique_inverse([groups[column] or "" for column in columns.tolist()]).inverse_indices
    for labels in (by_group, np.arange(len(columns)) // RUN) if suspect.any() else ():
        explained = _explained(centred, known, labels)
        suspect &= explained < SPECIALISED * max(np.median(explained), 0.03)
    # Copies of one system agree about which tasks are hard whatever the ids, so they bear witness only once.
    witnesses = ~suspect & ~(np.tril(pairs) > COPY).any(axis=1)
    return [names[row] for row in np.flatnonzero(suspect).tolist()] if witnesses.sum() > 2 * suspect.sum() else []


def set_aside(suspects: Sequence[str], kept: Collection[str], spare: int) -> tuple[list[str], list[str]]:
    """Those to leave out, and a warning for each suspect. The `kept` were asked for, and only so many can be spared."""
    left_out = [name for name in suspects if name not in kept]
    if len(left_out) > spare:
        raise InputError(f"{_doubt(left_out[0])} Without it too few candidates are left. Lower k, or include it.")
    return left_out, [
        f"{_doubt(name)} " + ("It stays, as you asked." if name in kept else "It is left out; include brings it back.")
        for name in suspects
    ]


def _doubt(name: str) -> str:
    return (
        f"The results of {name} are unrelated to every other candidate's, though theirs are related to each other. Its "
        "task ids may be misaligned, or it may be guessing. Either would make it look like a good complement."
    )


def _row_by_row(first: Floats, second: Floats, known: NDArray[np.bool_]) -> Floats:
    """The size of each row's correlation with its counterpart."""
    rows = zip(first[:, None], second[:, None], known[:, None], strict=True)
    return np.abs([_correlations(*each)[0].item() for each in rows])


def _correlations(first: Floats, second: Floats, known: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Of each row with each, on the tasks that both have; and the number of those."""
    mask = known.astype(np.float64)
    first, second, shared = first * mask, second * mask, mask @ mask.T
    count, sums, other_sums = np.maximum(shared, 1), first @ mask.T, mask @ second.T
    spreads = (first**2 @ mask.T - sums**2 / count) * (mask @ second.T**2 - other_sums**2 / count)
    return (first @ second.T - sums * other_sums / count) / np.sqrt(np.where(spreads > 1e-12, spreads, np.inf)), shared


def _explained(centred: Floats, known: NDArray[np.bool_], labels: Indices) -> Floats:
    """The share of each row's variance that lies between the labels, less what chance would put there."""
    sums, sizes = (np.array([np.bincount(labels, row) for row in each]) for each in (centred, known))
    between = (sums**2 / np.maximum(sizes, 1)).sum(axis=1) / np.maximum((centred**2).sum(axis=1), 1e-12)
    return np.asarray(between - ((sizes > 0).sum(axis=1) - 1) / np.maximum(sizes.sum(axis=1), 1))
