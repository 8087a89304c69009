"""Guesses which of a task's fields play which parts, from their names and what they hold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from esel.api.init_keys import Keys, kind_of_keys, listed
from esel.api.init_options import AnswerOptions, find_options
from esel.core.errors import InputError
from esel.core.inputs.records import Record, as_name, flattened, is_blank, unpacked
from esel.core.inputs.words import squeezed

# In order of preference, without case or punctuation. A dotted path counts as one name.
_PLACES = "answeridx answerindex answerletter correctindex correctoption correctchoice cop"
NAMES = {
    "id": "id taskid questionid instanceid itemid sampleid problemid uniqueid qid uid uuid idx index key",
    "cluster": "cluster sourceid",
    "group": "group lang language subject category subset topic domain",
    "tests": "test testlist tests",
    "gold": "answers answerstext answeraliases answer answertext answervalue finalanswer gold goldanswer correctanswer "
    f"answerkey correct {_PLACES} target targets groundtruth expected expectedanswer expectedoutput ideal label "
    "goldlabel reference references referenceanswer solution output",
    "messages": "messages turns conversation conversations input prompt",
    "question": "question questionstem questiontext problem prompt query instruction input text turns0 goal ctx",
    "context": "context passage paragraph article document body story premise input",
}
# Fields that give the answer away, and so are rightly left out.
SOLUTIONS = f"{NAMES['gold']} canonicalsolution code entrypoint testimports testsetupcode rationale explanation"
SHORT_ID = 8


@dataclass
class Guess:
    parts: dict[str, str] = field(default_factory=dict)  # the field that plays each part
    names: list[str] = field(default_factory=list)  # of the tasks' outermost fields
    optional_context: bool = False
    id_needs_group: bool = False  # ids repeat from group to group, as in translations
    id_holds_group: bool = False  # or they would, but for the group before them
    options: AnswerOptions | None = None
    keys: Keys | None = None
    left_out: list[str] = field(default_factory=list)  # the fields that play no part
    unexplained: list[str] = field(default_factory=list)  # those of them that the question might need

    @property
    def answers(self) -> str | None:
        return "code" if "tests" in self.parts else self.keys.kind if self.keys else None


def guess_parts(records: Sequence[Record]) -> Guess:
    rows = [_leaves(record) for record in records]
    columns = {path: [row.get(path) for row in rows] for path in dict.fromkeys(path for row in rows for path in row)}
    guess = Guess(names=list(dict.fromkeys(name for record in records for name in record.fields)))

    def free() -> dict[str, list[Any]]:
        used = [*guess.parts.values(), *(guess.options.paths if guess.options else ())]
        return {path: values for path, values in columns.items() if not any(_within(path, each) for each in used)}

    def take(part: str, fits: Callable[[list[Any]], bool], *, filled: float = 1, names: str = "") -> str | None:
        """`filled` is the share of the tasks that must have the field."""
        paths = {squeezed(path): path for path in free()}
        for path in (paths[usual] for usual in (names or NAMES[part]).split() if usual in paths):
            values = [value for value in columns[path] if not is_blank(value)]
            if values and len(values) >= filled * len(records) and fits(values):
                return guess.parts.setdefault(part, path)
        return None

    group = take("group", lambda values: _all(values, str | int) and 1 < _distinct(values) < len(values))
    take("cluster", lambda values: _all(values, str | int))
    if not take("id", lambda values: _distinct(values) == len(values)) and group:
        guess.id_needs_group = bool(take("id", lambda values: _distinct(values, columns[group]) == len(values)))
    elif group:
        pairs = list(zip(map(as_name, columns[group]), columns[guess.parts["id"]], strict=True))
        rests = [name.removeprefix(own) for own, name in pairs if isinstance(name, str) and name.startswith(own)]
        # A short rest is just a count within the group.
        guess.id_holds_group = len(set(rests)) < len(rests) == len(pairs) and min(map(len, rests)) > SHORT_ID
    if not take("tests", lambda values: all("assert" in str(value) for value in values)):
        guess.options = options = find_options(records, free())
        if options:
            guess.parts["choices"] = options.paths[0]
            take(
                "gold",
                lambda values: all(map(_is_key, values)) and kind_of_keys(values, None).kind == "letter",
                names=f"answer {_PLACES}",
            )
        if gold := guess.parts.get("gold") or take("gold", lambda values: all(map(_is_key, values)), filled=0.45):
            labels = (
                [list(map(as_name, record.get(options.labels))) for record in records]
                if options and options.labels
                else None
            )
            guess.keys = kind_of_keys(columns[gold], labels or (options.texts if options else None))
    if not take("messages", lambda values: all(map(_is_conversation, values))):
        if not take("question", lambda values: _all(values, str)):
            guess.parts["question"] = _likeliest_question(records[0], free(), guess.names)
        if context := take("context", lambda values: _all(values, str), filled=0):
            guess.optional_context = any(map(is_blank, columns[context]))
    else:
        guess.options = None
        guess.parts.pop("choices", None)
    _note_left_out(guess, free())
    return guess


def _leaves(record: Record) -> dict[str, Any]:
    """By dotted path. A list of answers with their offsets gives its texts, and a list of turns each turn."""
    leaves: dict[str, Any] = {}
    for path, value in flattened(record.fields).items():
        name = squeezed(path)
        if name in ("answer", "answers") and isinstance(inner := unpacked(value, "{"), dict):
            leaves |= flattened({path: inner})
        elif (
            name == "answers"
            and isinstance(value, list)
            and (texts := record.get(f"{path}.text")) is not None
            and not _all(value, str)
        ):
            leaves[f"{path}.text"] = texts
        elif name == "turns" and isinstance(value, list) and _all(value, str):
            leaves |= {f"{path}.{number}": turn for number, turn in enumerate(value)}
        else:
            leaves[path] = value
    return leaves


def _likeliest_question(first: Record, columns: dict[str, list[Any]], names: list[str]) -> str:
    texts = [path for path, values in columns.items() if _all(values, str) and not any(map(is_blank, values))]
    if not texts:
        raise InputError(
            f"{first.place}: no field holds a question: none has text in every task. The fields are "
            f"{', '.join(names[:20]) or 'none'}."
        )
    return max(texts, key=lambda path: (_distinct(columns[path]), sum(map(len, columns[path]))))


def _note_left_out(guess: Guess, columns: dict[str, list[Any]]) -> None:
    gold = guess.parts.get("gold", "").partition(".")[0]
    for path, values in columns.items():
        if texts := {str(value) for value in values if not is_blank(value)}:
            guess.left_out.append(path)
            is_tag = len(texts) == 1 and len(min(texts).split()) < 3
            is_solution = guess.answers and (squeezed(path) in SOLUTIONS.split() or _within(path, gold))
            if not (is_tag or is_solution):
                guess.unexplained.append(path)


def _within(path: str, outer: str) -> bool:
    return path == outer or path.startswith(f"{outer}.")


def _distinct(*values: list[Any]) -> int:
    return len(set(zip(*(map(as_name, each) for each in values), strict=True)))


def _all(values: list[Any], kind: Any) -> bool:
    return all(isinstance(value, kind) for value in values)


def _is_key(value: Any) -> bool:
    return bool(keys := listed(value)) and _all(keys, str | int | float)


def _is_conversation(value: Any) -> bool:
    turns = unpacked(value)
    return isinstance(turns, list) and all(isinstance(turn, dict) and "role" in turn for turn in turns)
