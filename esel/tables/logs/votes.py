"""Tables with one battle a row: two candidates, a task, and who won."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from esel.core.errors import InputError, plural
from esel.core.hashing import digest
from esel.core.inputs.words import WORDS, squeezed
from esel.core.outcomes import TaskLabel
from esel.tables.arrays import check_filled, check_size
from esel.tables.battles import Battles
from esel.tables.frames import Frame
from esel.tables.layout import Reading, find_column, names_in, scores_in
from esel.tables.logs.run import shown
from esel.tables.table import Table, Texts

# Names are compared without case or punctuation.
SIDES = (("modela", "modelb"), ("model1", "model2"), ("left", "right"), ("candidate", "rival"))
BOTH_ORDERS, ONE_HOT = ("g1winner", "g2winner"), ("winnermodela", "winnermodelb", "winnertie")
TASK_TEXTS = ("prompt", "question", "instruction")
VERDICTS = {  # for the first side
    **dict.fromkeys(("modela", "model1", "left", "a"), 1.0),
    **dict.fromkeys(("modelb", "model2", "right", "b"), -1.0),
    **dict.fromkeys(("tie", "draw", "tiebothbad", "bothbad", "tieinconsistent"), 0.0),
    "error": np.nan,
}
MAX_ID = 80


def _places(frame: Frame) -> dict[str, int]:
    return {squeezed(name): place for place, name in enumerate(frame.names)}


def holds_battles(frame: Frame) -> bool:
    names = _places(frame).keys()
    verdicts = any(names >= set(columns) for columns in (("winner",), BOTH_ORDERS, ONE_HOT))
    return (verdicts and any(names >= set(sides) for sides in SIDES)) or names >= {*SIDES[-1], "task", "score"}


def read_battles(frames: list[Frame], reading: Reading) -> Table:
    """Several votes on one comparison are added up: whoever has more wins it, and a draw is a tie."""
    candidates: dict[str, int] = {}
    tasks: dict[str, tuple[int, TaskLabel]] = {}
    leads: dict[tuple[int, int, int], float] = defaultdict(float)
    texts, votes, undecided, mirrors = Texts(), 0, 0, 0
    files: dict[int, Path] = {}  # where each candidate first appears
    for frame in frames:
        if not len(frame):
            raise InputError(f"{frame.path}: the file holds no rows.")
        places = _places(frame)
        sides = next(sides for sides in SIDES if places.keys() >= set(sides))
        firsts, seconds = (_cells(frame, [places[side]], "candidate") for side in sides)
        verdicts = _verdicts(frame, places, firsts, seconds, reading).tolist()
        labels = _tasks(frame, places, reading, texts)
        for first, second, verdict, label in zip(firsts, seconds, verdicts, labels, strict=True):
            if first == second or np.isnan(verdict):
                mirrors, undecided = mirrors + (first == second), undecided + (first != second)
                continue
            one, other = (candidates.setdefault(name, len(candidates)) for name in (first, second))
            task, _ = tasks.setdefault(label.id, (len(tasks), label))
            leads[task, min(one, other), max(one, other)] += verdict if one < other else -verdict
            votes += 1
        files = dict.fromkeys(candidates.values(), frame.path) | files
    if not leads:
        raise InputError(f"{frames[0].path}: no battle between two candidates has a winner or a tie.")
    check_size(len(candidates), len(tasks), frames[0].path)
    check_filled(len(candidates), len(tasks), 2 * len(leads), frames[0].path)
    notes = []
    if votes > len(leads):
        notes.append(f"{votes:,} votes make {len(leads):,} comparisons: the side with more wins, and a draw is a tie.")
    for count, what in ((undecided, "with no verdict"), (mirrors, "of a candidate against itself")):
        if count:
            notes.append(f"Left out {plural(count, 'battle')} {what}.")
    shape, keys = (len(candidates), len(tasks)), np.array(list(leads), dtype=np.intp)
    battles = Battles(shape, keys[:, 0], keys[:, 1], keys[:, 2], np.sign(list(leads.values())))
    if (apart := _unlinked(battles)) is not None:
        names = list(candidates)
        raise InputError(
            f"{files[apart]}: no chain of battles links {names[apart]} with {names[0]} in {files[0]}, so they cannot "
            "be compared. Give the battles of one pool."
        )
    labelled = [label for _, label in tasks.values()]
    return Table(list(candidates), labelled, np.full(shape, np.nan), None, notes, texts, battles)


def _unlinked(battles: Battles) -> int | None:
    """A candidate whom the first has not met, even by way of others."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(battles)), (battles.firsts, battles.seconds)), battles.shape[:1] * 2)
    count, pools = connected_components(links, directed=False)
    return None if count == 1 else int((pools != pools[0]).argmax())


def _cells(frame: Frame, places: list[int], role: str) -> list[str]:
    names, codes = names_in(frame, places, role)
    return [names[code] for code in codes.tolist()]


def _verdicts(
    frame: Frame, places: dict[str, int], firsts: list[str], seconds: list[str], reading: Reading
) -> NDArray[np.float64]:
    """1 where the first side won, -1 where it lost, 0 for a tie, and NaN where there is no verdict."""

    def named(column: str) -> NDArray[np.float64]:
        cells = _cells(frame, [places[column]], "winner")
        words = {text: squeezed(text) for text in set(cells)}
        verdicts = np.empty(len(cells))
        for row, (text, first, second) in enumerate(zip(cells, firsts, seconds, strict=True)):
            if text in (first, second):
                verdicts[row] = 1 if text == first else -1
            elif words[text] in VERDICTS or np.isnan(WORDS.get(text.casefold(), 0)):
                verdicts[row] = VERDICTS.get(words[text], np.nan)
            else:
                raise InputError(
                    f"{frame.place(row)}: the winner {text!r:.60} is neither side. Write model_a, model_b, tie, or "
                    "the winner's name."
                )
        return verdicts

    def shares(column: str) -> NDArray[np.float64]:
        values = scores_in(frame, places[column], reading)
        if (odd := ~(np.isin(values, (0, 0.5, 1)) | np.isnan(values))).any():
            place = frame.place(int(odd.argmax()), places[column])
            raise InputError(f"{place}: a battle's outcome is 1 for a win, 0.5 for a tie, or 0.")
        return values

    if "winner" in places:
        return named("winner")
    if BOTH_ORDERS[0] in places:  # a verdict that changes with the order is a tie
        one, other = map(named, BOTH_ORDERS)
        return np.where(np.isnan(one + other), np.nan, np.where(one == other, one, 0))
    if ONE_HOT[0] in places:
        won, lost, tied = map(shares, ONE_HOT)
        return np.where(won + lost + tied == 1, won - lost, np.nan)
    return 2 * shares("score") - 1


def _tasks(frame: Frame, places: dict[str, int], reading: Reading, texts: Texts) -> Iterator[TaskLabel]:
    """A bare `id` usually numbers the battles, so the prompt outranks it. The turns of a task are a cluster."""
    column = find_column(frame, "task", reading, quiet=True)
    prompt = [places[name] for name in TASK_TEXTS if name in places][:1]
    if prompt and not reading.task_column and (not column or squeezed(frame.names[column[0]]) == "id"):
        column = prompt
    if not column:
        raise InputError(
            f"{frame.path}: no column says which task a battle was on, and without that nothing shows who complements "
            f"whom. Name it with --task-column. The columns are {', '.join(frame.names[:20])}."
        )
    optional = [find_column(frame, role, reading, quiet=True) for role in ("cluster", "group")]
    optional += [prompt, [places["turn"]] if "turn" in places and not reading.task_column else []]
    columns = [_cells(frame, found, "label") if found else [""] * len(frame) for found in optional]
    for name, cluster, group, question, turn in zip(_cells(frame, column, "task"), *columns, strict=True):
        name = name if len(name) <= MAX_ID else digest(name)[:16]
        label = TaskLabel(f"{name}/{turn}" if turn else name, cluster or (name if turn else None), group or None)
        if question and not question.isdigit() and label.id not in texts.questions:
            texts.questions[label.id] = shown(question)
        yield label
