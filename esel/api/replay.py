"""`esel.replay`: any method, on an array of recorded results."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from esel.core.errors import InputError
from esel.core.inputs.names import by_name
from esel.core.inputs.validation import validate
from esel.core.outcomes import TaskLabel
from esel.core.result import Result
from esel.core.settings import SelectionOptions, Settings
from esel.tables.arrays import as_array
from esel.tables.in_memory import named_table
from esel.tables.replay import select_on_table
from esel.tables.table import Table


def replay(
    scores: ArrayLike,
    k: int | str | range,
    *,
    feedback: str | None = None,
    conceptual: bool = False,
    **options: Unpack[SelectionOptions],
) -> Result:
    """`esel select` on a candidates x tasks array, in which NaN is unknown. The committee is row numbers.

    A DataFrame or an Arrow table is read as a file would be, and the committee is then names.

    With `conceptual`, the adaptive-greedy method is given each committee's true miss rate, as in the paper's
    first version of it.
    """
    if named := named_table(scores):
        settings = validate(Settings, {**by_name(options, named.candidates, named.candidates), "k": k})
        return select_on_table(named, settings, feedback, conceptual=conceptual)
    array = as_array(scores).astype(np.float64, copy=False)
    if np.isinf(array).any():
        raise InputError("scores: each must be finite, or NaN for unknown.")
    rows = range(len(array))
    table = Table(list(map(str, rows)), [TaskLabel(str(column)) for column in range(array.shape[1])], array)
    settings = validate(Settings, {**by_name(options, rows, table.candidates), "k": k})
    result = select_on_table(table, settings, feedback, conceptual=conceptual)
    return result.with_objects(dict(zip(table.candidates, rows, strict=True)))
