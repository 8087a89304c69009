"""Works out whether a file is long or wide and which column is which, and lists its cells."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pydantic import AfterValidator

from esel.core.errors import InputError, suggest
from esel.core.inputs.names import canonical_name
from esel.core.inputs.text import known_encoding
from esel.core.inputs.words import squeezed
from esel.core.outcomes import Indices
from esel.core.settings import Number, Strict
from esel.tables.arrays import check_size
from esel.tables.columns import direction_of, is_about, role_and_rank, role_of
from esel.tables.frames import Frame, Matrix
from esel.tables.guesses import (
    advice,
    holds_scores,
    likely_score,
    likely_task,
    possible_scores,
    with_a_row_for_each_sample,
)
from esel.tables.listing import TOKENS, Listing
from esel.tables.total_rows import find_summaries
from esel.tables.values import as_names, as_scores, decoded, is_score, without_currency

LABELS = ("group", "cluster", "weight")
MOST_FIELDS = 60  # of a row that has one score
TEXTS = ("question", "questiontext", "problem", "query", "prompt", "input", "text")


class Reading(Strict):
    """How to read tables. These are the commands' flags."""

    candidate_column: str | None = None
    task_column: str | None = None
    score_column: str | None = None
    group_column: str | None = None
    cluster_column: str | None = None
    cost_column: str | None = None
    answer_column: str | None = None
    seconds_column: str | None = None
    weight_column: str | None = None
    signal_column: str | None = None
    signal_cost_column: str | None = None
    text_column: str | None = None
    tasks: Path | None = None
    encoding: Annotated[str, AfterValidator(known_encoding)] | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    transpose: bool = False
    rows: Literal["candidates", "tasks"] | None = None
    lower_is_better: bool = False
    higher_is_better: bool = False
    trials: Literal["each", "mean"] | None = None
    merge_runs: bool = False
    threshold: Number | None = None
    missing: Literal["unknown", "miss", "drop-tasks", "drop-candidates"] = "unknown"
    metric: str | None = None
    filter: str | None = None
    against: str | None = None
    paper_filter: bool = False

    @property
    def names_columns(self) -> bool:
        """Whether the user has said what a plain table's cells are."""
        return bool(self.candidate_column or self.score_column)


def list_cells(opened: Frame | Matrix, path: Path, reading: Reading, *, alone: bool) -> Listing:
    if isinstance(opened, Matrix):
        scores = np.asarray(opened.scores, dtype=np.float64)
        if np.isinf(scores).any():
            raise InputError(f"{path}: some scores are infinite. Use finite numbers.")
        return _grid(path, opened.rows, opened.columns, scores, reading.transpose, lambda index: str(path))
    frame = opened
    if not len(frame):
        raise InputError(f"{path}: the file holds no rows.")
    candidate, task = find_column(frame, "candidate", reading), find_column(frame, "task", reading)
    if candidate and task:
        return _long(frame, reading, *((task, candidate) if reading.transpose else (candidate, task)))
    scored = find_column(frame, "score", reading, quiet=True)
    if reading.score_column or (scored and len(frame.names) < 8) or _has_one_score(frame, candidate or task):
        if not (alone or candidate) and (task := task or likely_task(frame)):
            return _long(frame, reading, [], task)  # a file for each candidate
        absent = "task" if candidate else "candidate"
        raise InputError(
            f"{path}: this looks like one score a row, but no column is the {absent}. Name it with "
            f"--{absent}-column. The columns are {', '.join(frame.names[:20])}."
        )
    return _wide(frame, reading, candidate or task, rows_are_tasks=bool(task))


def _has_one_score(frame: Frame, label: list[int]) -> bool:
    """Whether a column is headed like a score, and the others are not mostly the scores of a wide table."""
    others = [place for place, name in enumerate(frame.names) if place not in label and not role_of(name)]
    if len(frame.names) > MOST_FIELDS or not (score := likely_score(frame)):
        return False
    plain = [place for place in others if place not in score and not is_about(frame.names[place], "task")]
    return not plain or not all(holds_scores(frame, place) for place in plain[1:] or plain)


def find_column(frame: Frame, role: str, reading: Reading, *, quiet: bool = False) -> list[int]:
    """The column that plays this role, if any. The user may name several, which are joined with "/"."""
    if named := getattr(reading, f"{role}_column", None):
        names = [named] if named in frame.names else [name.strip() for name in named.split(",")]
        for name in names:
            if name not in frame.names:
                raise InputError(f"{frame.path}: there is no column {name!r}. {suggest(name, frame.names)}")
        return [frame.names.index(name) for name in names]
    ranks = {place: found[1] for place, name in enumerate(frame.names) if (found := role_and_rank(name))[0] == role}
    best = [place for place, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1 and not quiet:
        choices = " or ".join(repr(frame.names[place]) for place in best)
        raise InputError(f"{frame.path}: the {role} could be {choices}. Pick one with --{role}-column.")
    return best[:1]


def names_in(frame: Frame, places: list[int], role: str) -> tuple[list[str], Indices]:
    """The distinct names in these columns, and each row's number among them."""
    parts = [as_names(frame.columns[place]) for place in places]
    for place, (names, codes) in zip(places, parts, strict=True):
        if "" in names and role in ("candidate", "task", "name"):
            row = int((codes == names.index("")).argmax())
            raise InputError(f"{frame.place(row, place)}: the {role} is blank. Fill it in.")
    if len(parts) == 1:
        return parts[0]
    return as_names(pc.binary_join_element_wise(*(pa.array(names).take(codes) for names, codes in parts), "/"))


def scores_in(frame: Frame, place: int, reading: Reading) -> NDArray[np.float64]:
    return as_scores(frame.columns[place], reading.decimal, lambda row: frame.place(row, place))


def _amounts_in(frame: Frame, place: int, reading: Reading, role: str) -> NDArray[np.float64]:
    amounts = as_scores(
        without_currency(frame.columns[place]), reading.decimal, lambda row: frame.place(row, place), role
    )
    if (amounts < 0).any():
        raise InputError(f"{frame.place(int((amounts < 0).argmax()), place)}: a {role} cannot be below 0.")
    return amounts


def _long(frame: Frame, reading: Reading, candidate: list[int], task: list[int]) -> Listing:
    score = _score_column(frame, reading)
    if score:
        frame = with_a_row_for_each_sample(frame, score[0], find_column(frame, "answer", reading, quiet=True))
    extras = {role: find_column(frame, role, reading, quiet=True) for role in (*LABELS, "cost", *TOKENS)}
    taken = {*candidate, *task, *(place for places in extras.values() for place in places)}
    trial = [place for place, name in enumerate(frame.names) if role_of(name) == "trial" and place not in taken][:1]
    others = [place for place, name in enumerate(frame.names) if place not in [*taken, *trial] and name]
    if len(score := score or others) != 1:
        likely = [place for place in others if holds_scores(frame, place)] or others
        choices = ", ".join(frame.names[place] for place in likely[:20]) or "none are left"
        raise InputError(f"{frame.path}: which column is the score? Pick one with --score-column: {choices}.")
    candidates, rows = (
        names_in(frame, candidate, "candidate") if candidate else ([frame.path.stem], np.zeros(1, np.intp))
    )
    tasks, columns = names_in(frame, task, "task")
    check_size(len(candidates), len(tasks), frame.path)
    try:
        scores = scores_in(frame, score[0], reading)
    except InputError as error:
        if reading.score_column or holds_scores(frame, score[0]):
            raise
        raise InputError(f"{error} {advice(frame)}") from None
    listing = Listing(candidates, tasks, rows, columns, scores, frame.place)
    listing.named_after = None if candidate else frame.path
    _check_direction(frame, frame.names[score[0]], reading)
    if not reading.score_column:
        listing.notes = _score_notes(frame.names[score[0]], [frame.names[place] for place in others], reading)
    if extras["cost"]:
        listing.costs = _amounts_in(frame, extras["cost"][0], reading, "cost")
    for key in TOKENS:
        with suppress(InputError):  # a column of that name may hold something else
            setattr(listing, key, _amounts_in(frame, extras[key][0], reading, "count") if extras[key] else None)
    _add_answers(listing, frame, reading, [*taken, *score])
    _add_signals(listing, frame, reading, [*taken, *score])
    _add_labels(listing, frame, reading, extras, columns)
    _add_texts(listing, frame, reading, [place for place in others if place not in score], columns)
    if trial and trial != score:
        names, codes = names_in(frame, trial, "trial")
        listing.trials = np.argsort(np.argsort(names))[codes]
    return listing


def _score_column(frame: Frame, reading: Reading) -> list[int]:
    """A column such as `result` may hold the reply, and is then not the score."""
    named = find_column(frame, "score", reading, quiet=True)
    if reading.score_column or (named and (holds_scores(frame, named[0]) or not possible_scores(frame))):
        return find_column(frame, "score", reading)
    return likely_score(frame)


def _add_answers(listing: Listing, frame: Frame, reading: Reading, taken: list[int]) -> None:
    """And the seconds that they took, unless a column of that name holds something else."""
    answer, seconds = (find_column(frame, role, reading, quiet=True) for role in ("answer", "seconds"))
    if answer and answer[0] not in taken:
        names, codes = names_in(frame, answer, "answer")
        is_float = pa.types.is_floating(frame.columns[answer[0]].type)
        listing.answers = np.array(["" if is_float and name == "nan" else name for name in names], dtype=object)[codes]
    if seconds and seconds[0] not in taken:
        try:
            listing.seconds = _amounts_in(frame, seconds[0], reading, "time")
        except InputError as error:
            if reading.seconds_column:
                raise
            listing.notes.append(f"The column {frame.names[seconds[0]]!r} is not used as the calls' times. {error}")


def _add_signals(listing: Listing, frame: Frame, reading: Reading, taken: list[int]) -> None:
    signal, cost = (find_column(frame, role, reading, quiet=True) for role in ("signal", "signal_cost"))
    if not signal or signal[0] in taken:
        return
    try:
        finite = pc.replace_substring_regex(frame.columns[signal[0]].cast(pa.string()), r"(?i)inf(inity)?$", "1e15")
        listing.signals = as_scores(finite, reading.decimal, lambda row: frame.place(row, signal[0]))
    except (InputError, pa.ArrowException) as error:
        if reading.signal_column:
            raise InputError(str(error)) from None
        listing.notes.append(f"The column {frame.names[signal[0]]!r} is not used as a signal. {error}")
        return
    if cost:
        listing.signal_costs = _amounts_in(frame, cost[0], reading, "cost")


def _score_notes(taken: str, columns: list[str], reading: Reading) -> list[str]:
    """Which column was taken for the score, wherever that was a choice or a guess."""
    if others := [repr(name) for name in columns if name != taken and role_of(name) == "score"]:
        return [f"Took the column {taken!r} as the score (--score-column also offers {', '.join(others)})."]
    return [f"Took the column {taken!r} as the score."] if role_of(taken) != "score" else []


def _check_direction(frame: Frame, name: str, reading: Reading) -> None:
    """A score that is read the wrong way round chooses the worst candidates, so its direction is never guessed."""
    if reading.lower_is_better and reading.higher_is_better:
        raise InputError("--lower-is-better and --higher-is-better contradict each other. Give one.")
    if reading.lower_is_better or reading.higher_is_better:
        return
    if (direction := direction_of(name)) == "lower" or not (direction or reading.score_column):
        raise InputError(
            f"{frame.path}: is a higher or a lower {name!r} better? Say so with --higher-is-better or "
            "--lower-is-better, or make it a column called score, in which higher is better."
        )


def _add_texts(listing: Listing, frame: Frame, reading: Reading, places: list[int], tasks: Indices) -> None:
    """The column with each task's own text. One that differs by candidate, as a prompt's name does, is not that."""
    named = find_column(frame, "text", reading) if not reading.tasks else []
    for place in named or [place for text in TEXTS for place in places if squeezed(frame.names[place]) == text]:
        texts, codes = as_names(frame.columns[place])
        by_task = np.empty(len(listing.tasks), dtype=np.intp)
        by_task[tasks] = codes
        if (by_task[tasks] == codes).all():
            listing.labels["text"] = np.array(texts, dtype=object)[by_task].tolist()
            return
    if named:
        raise InputError(f"{frame.path}: --text-column names a column that differs between the rows of one task.")


def _weights_in(frame: Frame, place: int, reading: Reading) -> tuple[list[str], Indices]:
    """As `names_in` would give them, each spelt as Python does."""
    values, codes = np.unique(_amounts_in(frame, place, reading, "weight"), return_inverse=True)
    return ["" if np.isnan(value) else repr(value) for value in values.tolist()], codes


def _add_labels(listing: Listing, frame: Frame, reading: Reading, found: dict[str, list[int]], tasks: Indices) -> None:
    for role in LABELS:
        if places := found[role]:
            names, codes = _weights_in(frame, places[0], reading) if role == "weight" else names_in(frame, places, role)
            filled = codes != (names.index("") if "" in names else -1)
            by_task = np.full(len(listing.tasks), len(names))
            by_task[tasks[filled]] = codes[filled]
            if (clash := filled & (by_task[tasks] != codes)).any():
                row = int(clash.argmax())
                raise InputError(
                    f"{frame.place(row)}: the task {listing.tasks[tasks[row]]!r} has the {role} {names[codes[row]]!r} "
                    f"here and {names[by_task[tasks[row]]]!r} elsewhere. If they are two tasks, name both columns: "
                    f"--task-column {frame.names[places[0]]},... If it is not the task's {role}, rename the column."
                )
            listing.labels[role] = np.array([*names, ""], dtype=object)[by_task].tolist()


def _wide(frame: Frame, reading: Reading, label: list[int], *, rows_are_tasks: bool) -> Listing:
    path, notes = frame.path, []
    if not (named := bool(label)):
        firsts, _ = as_names(frame.columns[0])
        if (
            not frame.names[0]
            or not all(map(is_score, firsts))
            or (len(firsts) == len(frame) > 2 and all(name.isdigit() for name in firsts))
        ):
            label = [0]
        elif all(map(is_score, frame.names)) and frame.names != [str(n) for n in range(len(frame.names))]:
            raise InputError(f"{path}: the first row holds scores. Add a header row, and a first column of names.")
        else:
            rows_are_tasks = not frame.names[0].isdigit()
    rows_are_tasks = reading.rows == "tasks" if reading.rows else rows_are_tasks ^ reading.transpose
    roles = LABELS if rows_are_tasks else ("cost",)
    _check_named_columns(frame, reading, roles)
    extras = {role: find_column(frame, role, reading, quiet=True) for role in roles}
    aside = {*label, *(place for places in extras.values() for place in places)}
    places = []
    for place, name in enumerate(frame.names):
        if place in aside or not name or name.startswith(("__index_level", "Unnamed: ")):
            continue
        if is_about(name, "task" if rows_are_tasks else "candidate"):
            notes.append(f"{path}: the column {name!r} holds no scores of its own, and was left out.")
        else:
            places.append(place)
    headings = [frame.names[place] for place in places]
    for index in reversed(find_summaries(headings, lambda index: scores_in(frame, places[index], reading))):
        notes.append(f"{path}: the column {headings.pop(index)!r} looks like a summary, and was left out.")
        del places[index]
    if not places:
        raise InputError(f"{path}: no column holds scores. Expected candidate, task and score, or a wide table.")
    for place in places[:MOST_FIELDS]:
        if (cells := [cell for cell in as_names(frame.columns[place][:MOST_FIELDS])[0] if cell]) and not any(
            map(is_score, cells)
        ):
            raise InputError(f"{frame.place(0, place)}: {cells[0]!r:.60} is not a score. {advice(frame)}")
    if not (named or reading.rows or reading.transpose):
        _check_orientation(frame, as_names(frame.columns[0])[0] if label else [], headings, rows_are_tasks)
    check_size(min(len(frame), len(places)), max(len(frame), len(places)), path)

    def where(index: int) -> str:
        return frame.place(index % len(frame), places[index // len(frame)])

    columns = [decoded(frame.columns[place]) for place in places]
    if all(pa.types.is_string(column.type) for column in columns):
        scores = as_scores(pa.concat_arrays(columns), reading.decimal, where)
    else:
        scores = np.concatenate([scores_in(frame, place, reading) for place in places])
    names, codes = (
        names_in(frame, label, "name") if label else (list(map(str, range(len(frame)))), np.arange(len(frame)))
    )
    if len(names) < len(frame):
        row = int(np.flatnonzero(codes != np.arange(len(frame)))[0])
        raise InputError(
            f"{frame.place(row)}: {names[codes[row]]!r} also names the row at {frame.place(int(codes[row]))}. Rename "
            "one. If this table has one score a row, give --candidate-column, --task-column and --score-column."
        )
    scores = scores.reshape(len(places), -1)
    for row in find_summaries(names, lambda row: scores[:, row]):
        raise InputError(f"{frame.place(row)}: {names[row]!r} looks like a summary of the other rows. Remove it.")
    listing = _grid(path, headings, names, scores, not rows_are_tasks, where)
    if not (named or reading.rows):
        across, down = ("candidates", "tasks") if rows_are_tasks else ("tasks", "candidates")
        notes.append(f"{path}: read with {down} as rows and {across} as columns; --transpose swaps them.")
    listing.notes = notes
    if rows_are_tasks:
        _add_labels(listing, frame, reading, extras, codes)
    elif extras["cost"]:
        listing.costs = _amounts_in(frame, extras["cost"][0], reading, "cost")
    return listing


def _check_named_columns(frame: Frame, reading: Reading, roles: tuple[str, ...]) -> None:
    """A column that is named for any other role would be taken for scores."""
    for role in (*LABELS, "cost", "answer", "seconds", "signal", "signal_cost", *(() if reading.tasks else ["text"])):
        if role not in roles and getattr(reading, f"{role}_column") in frame.names:
            raise InputError(
                f"{frame.path}: --{role.replace('_', '-')}-column does not apply to a wide table that runs this way. "
                "Remove that column, or give the table a row for each candidate and task."
            )


def _check_orientation(frame: Frame, names: list[str], headings: list[str], rows_are_tasks: bool) -> None:
    """Nothing says which way this table runs. The usual way stands unless its shape or its names speak against it."""
    sides = [(len(frame), names), (len(headings), headings)]
    (m, candidates), (n, tasks) = reversed(sides) if rows_are_tasks else sides
    if m > n or (_is_numbered(candidates) and not _is_numbered(tasks) and 2 * m > n):
        raise InputError(
            f"{frame.path}: which way does this table run? It has {len(frame):,} rows and {len(headings):,} columns of "
            "scores. Give --rows tasks or --rows candidates, or head the first column task or candidate."
        )


def _is_numbered(names: list[str]) -> bool:
    """As q1, q2 and q3 are."""
    return len({re.sub(r"\d+", "", name) for name in names}) == 1


def _grid(
    path: Path, down: list[str], across: list[str], scores: NDArray[np.float64], flip: bool, place: Callable[[int], str]
) -> Listing:
    """A full grid, whose first axis is the candidates unless `flip`."""
    down, across = (list(map(canonical_name, names)) for names in (down, across))
    for names in (down, across):
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            raise InputError(f"{path}: the name {name!r} appears {count} times. Rename them.")
    first, second = np.arange(len(down))[:, None], np.arange(len(across))
    return (
        Listing(across, down, second, first, scores, place)
        if flip
        else Listing(down, across, first, second, scores, place)
    )
