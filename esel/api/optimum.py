"""`esel.optimum`: the provably best committee of an array."""

import os
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from esel.core.errors import InputError
from esel.core.inputs.names import resolve
from esel.core.inputs.validation import validate
from esel.core.result import Optimum
from esel.selection.exact.work import Work
from esel.tables.arrays import checked_scores
from esel.tables.in_memory import named_table
from esel.tables.optimum.find import SearchOptions, find_optimum

FIELDS = frozenset(SearchOptions.model_fields)


def optimum(
    scores: ArrayLike,
    k: int | Iterable[int],
    *,
    feedback: str | None = None,
    method: str = "auto",
    include: Iterable[int | str] = (),
    exclude: Iterable[int | str] = (),
    time_limit: float | None = None,
    top: int | None = None,
    costs: ArrayLike | None = None,
    max_cost: float | None = None,
    workers: int | None = None,
    address: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Optimum:
    """The best `k` rows of a candidates x tasks array, by coverage (`"binary"`) or theta (`"pairwise"`).

    A DataFrame or an Arrow table is read as a file would be, and the committee is then names.

    It runs in this process unless `workers` or `address` asks for Ray. `docs/tables.md` has the options.

    >>> optimum([[1, 1, 1, 1, 0, 0], [1, 1, 0, 0, 1, 0], [0, 0, 1, 1, 0, 1]], k=2).committee
    [1, 2]
    """
    given = {name: value for name, value in locals().items() if name in FIELDS}
    given |= {key: resolve(given[key], (), ()) for key in ("include", "exclude")}
    options = validate(SearchOptions, given)
    if (named := named_table(scores)) and (gaps := named.gaps()):
        raise InputError(f"scores: {gaps} The optimum needs a full table.")
    table, kind = checked_scores(
        named.scores if named else scores, named.feedback(options.feedback) if named else options.feedback
    )
    try:
        prices = None if costs is None else np.asarray(costs, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("costs: give a list of numbers, one for each row.") from None
    if named and prices is None:
        prices = named.mean_costs()
    names = named.candidates if named else range(len(table))
    return find_optimum(table, kind, names, prices, options, run_on_pool=run_on_pool)


def run_on_pool(work: Work, workers: int | None, address: str | None, tick: Callable[[str], bool]) -> None:
    """Ray is imported only once a search needs it."""
    from esel_actors import pool

    pool.run_on_pool(work, workers, address, tick)
