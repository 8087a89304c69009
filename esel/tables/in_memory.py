"""Reads a DataFrame or an Arrow table of scores as it would a file: long or wide, by its columns' names."""

from pathlib import Path
from typing import Any

from esel.core.inputs.names import as_arrow
from esel.tables.copies import weighted
from esel.tables.frames import Frame
from esel.tables.joining import joined
from esel.tables.layout import Reading, list_cells
from esel.tables.table import Table


def named_table(scores: Any) -> Table | None:
    """None for an array, and for a table that names nothing."""
    if (arrow := as_arrow(scores, "scores")) is None or all(name.isdecimal() for name in arrow.column_names):
        return None
    names = list(arrow.column_names)
    if names[0] not in map(str, getattr(scores, "column_names", scores.columns)) and not any(scores.index.names):
        names[0] = ""  # an index with no name holds the candidates, as an array's rows do
    place = Path("scores")
    frame = Frame(place, names, [column.combine_chunks() for column in arrow.columns])
    return weighted(joined([list_cells(frame, place, Reading(), alone=True)], Reading()))
