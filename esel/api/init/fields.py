"""Guesses which of a task's fields play which parts, from their names and what they hold."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from esel.api.init.chats import find_chat, find_tools
from esel.api.init.code import Coding, coding_of, find_tests
from esel.api.init.keys import Keys, kind_of_keys, listed, structured_keys
from esel.api.init.options import AnswerOptions, find_options
from esel.core.errors import InputError
from esel.core.inputs.records import Record, as_name, flattened, is_blank, unpacked
from esel.core.inputs.words import squeezed

# In order of preference, without case or punctuation. A dotted path counts as one name.
_PLACES = "answeridx answerindex answerletter correctindex correctoption correctchoice cop"
NAMES = {
    "id": "id taskid questionid instanceid itemid sampleid problemid uniqueid customid qid uid uuid idx index key",
    "cluster": "cluster sourceid",
    "group": "group lang language subject category subset topic domain",
    "gold": "answers answerstext answeraliases answer answertext answervalue finalanswer gold goldanswer correctanswer "
    f"answerkey correct {_PLACES} target targets groundtruth expected expectedanswer expectedoutput ideal label "
    "goldlabel reference references referenceanswer reftext solution output",
    "question": "question questionstem questiontext questioncontent problem problemstatement instructprompt prompt "
    "problemdescription query instruction input text turns0 goal ctx description",
    "context": "context passage paragraph article document body story premise input",
}
# Fields that give the answer away, and so are rightly left out.
SOLUTIONS = f"{NAMES['gold']} canonicalsolution code entrypoint testimports testsetupcode rationale explanation"
SOLUTIONS += " completion solutions response inputoutput"
SHORT_ID = 8
HARDLY = 0.05  # the most texts for each task of a field that hardly varies
_GOLD = re.compile(
    r"(?:gold(?:en)?|ref(?:erence)?|true|expected|correct|groundtruth|gt|accepted|target)(?:answer|text|output|response|label|value|result|call|toolcall)s?"
)


@dataclass
class Guess:
    parts: dict[str, str] = field(default_factory=dict)  # the field that plays each part
    names: list[str] = field(default_factory=list)  # of the tasks' outermost fields
    optional_context: bool = False
    id_needs_group: bool = False  # ids repeat from group to group, as in translations
    id_holds_group: bool = False  # or they would, but for the group before them
    options: AnswerOptions | None = None
    keys: Keys | None = None
    coding: Coding | None = None
    doubts: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # the fields that play no part
    unexplained: list[str] = field(default_factory=list)  # those of them that the question might need

    @property
    def answers(self) -> str | None:
        return "code" if self.coding else self.keys.kind if self.keys else None


def guess_parts(records: Sequence[Record]) -> Guess:
    rows = [_leaves(record) for record in records]
    columns = {path: [row.get(path) for row in rows] for path in dict.fromkeys(path for row in rows for path in row)}
    guess = Guess(names=list(dict.fromkeys(name for record in records for name in record.fields)))

    spoken_for: list[str] = []

    def free() -> dict[str, list[Any]]:
        used = [*guess.parts.values(), *(guess.options.paths if guess.options else ()), *spoken_for]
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
    if chat := find_chat(records, free()):
        guess.parts["messages"] = chat.messages
        spoken_for += [chat.field, *(["label"] if chat.reply else [])]  # which then rates that reply
        if chat.has_later_parts:
            guess.doubts.append(f"Only the first part of each conversation in {chat.field!r} is asked.")
    if tools := find_tools(records, free()):
        guess.parts["tools"] = tools[1]
        spoken_for.append(tools[0])
    if tests := find_tests(records):
        guess.parts["tests"] = tests[0]
        spoken_for += tests
    else:
        _guess_keys(guess, records, free(), take)
    if chat:
        guess.options = None
        guess.parts.pop("choices", None)
        if chat.reply and not (guess.keys or tests):
            _reply_as_key(guess, [record.get(chat.reply) for record in records], chat.reply)
    else:
        _guess_question(guess, records[0], free, take)
    if tests:
        shown = [guess.parts[part] for part in ("messages", "question", "context") if part in guess.parts]
        guess.coding = coding_of(records, tests, shown)
        spoken_for += filter(None, [guess.coding.starter])
    _note_left_out(guess, free())
    return guess


def _guess_keys(
    guess: Guess, records: Sequence[Record], columns: dict[str, list[Any]], take: Callable[..., str | None]
) -> None:
    def are_keys(values: list[Any]) -> bool:
        return all(map(_is_key, values))

    guess.options = options = find_options(records, columns)
    if options and options.shape == "apart":
        guess.parts |= {"gold": options.paths[0], "choices": options.paths[1]}
        guess.keys = Keys("option")
        return
    if options:
        guess.parts["choices"] = options.paths[0]
        take(
            "gold",
            lambda values: are_keys(values) and kind_of_keys(values, None).kind == "letter",
            names=f"answer {_PLACES}",
        )
    names = " ".join([NAMES["gold"], *filter(_GOLD.fullmatch, map(squeezed, [*columns, *guess.names]))])
    whole = {name: [record.get(name) for record in records] for name in guess.names if squeezed(name) in names.split()}
    structured = {name: keys for name, values in whole.items() if (keys := structured_keys(values))}
    called = [name for name, keys in structured.items() if keys.kind == "calls"]
    if not called and (gold := guess.parts.get("gold") or take("gold", are_keys, filled=0.45, names=names)):
        labels = (
            [list(map(as_name, record.get(options.labels))) for record in records]
            if options and options.labels
            else None
        )
        guess.keys = kind_of_keys(columns[gold], labels or (options.texts if options else None))
    elif structured:
        guess.parts["gold"] = name = (called or list(structured))[0]
        guess.keys = structured[name]


def _reply_as_key(guess: Guess, replies: list[Any], path: str) -> None:
    """A recorded reply is a key only where a right reply could not be worded otherwise."""
    are_texts = _all(replies, str) and all(_is_key(each) and not is_blank(each) for each in replies)
    keys = structured_keys(replies) or (kind_of_keys(replies, None) if are_texts else None)
    if keys and keys.kind not in ("short", "long"):
        guess.parts["gold"], guess.keys = path, keys


def _guess_question(
    guess: Guess, first: Record, free: Callable[[], dict[str, list[Any]]], take: Callable[..., str | None]
) -> None:
    """A field that hardly varies is an instruction or a preamble. It is the question only if nothing else could be."""
    columns = free()
    texts = {path: values for path, values in columns.items() if _all(values, str) and not any(map(is_blank, values))}
    if not texts:
        raise InputError(
            f"{first.place}: no field holds a question: none has text in every task. The fields are "
            f"{', '.join(guess.names[:20]) or 'none'}."
        )
    usual = [path for name in NAMES["question"].split() for path in texts if squeezed(path) == name]
    others = sorted(texts, key=lambda path: (_distinct(texts[path]), sum(map(len, texts[path]))), reverse=True)
    worded = [path for path in others if squeezed(path) not in SOLUTIONS.split() and not all(map(_is_id, texts[path]))]
    varying = [path for path in usual + worded if _distinct(texts[path]) > max(1, len(texts[path]) * HARDLY)]
    guess.parts["question"] = question = (varying or usual or others)[0]
    if usual and usual[0] != question and "tests" not in guess.parts:
        guess.parts["context"] = usual[0]
    elif context := take("context", lambda values: _all(values, str), filled=0):
        guess.optional_context = any(map(is_blank, columns[context]))


def _is_id(text: str) -> bool:
    return text.isascii() and " " not in text.strip()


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
        elif isinstance(inner := unpacked(value, "{"), dict) and "messages" in inner:  # a request, as text
            leaves |= flattened({path: inner})
        elif name == "turns" and isinstance(value, list) and _all(value, str):
            leaves |= {f"{path}.{number}": turn for number, turn in enumerate(value)}
        else:
            leaves[path] = value
    return leaves


def _note_left_out(guess: Guess, columns: dict[str, list[Any]]) -> None:
    gold = guess.parts.get("gold", "").partition(".")[0]
    for path, values in columns.items():
        if texts := {str(value) for value in values if not is_blank(value)}:
            guess.left_out.append(path)
            is_tag = len(texts) == 1 and len(min(texts).split()) < 3
            is_solution = guess.answers and (squeezed(path) in SOLUTIONS.split() or _within(path, gold))
            is_preamble = guess.coding and path == "prompt" and len(texts) == 1
            is_logged = "messages" in guess.parts and path.partition(".")[0] in ("response", "url", "method")
            if not (is_tag or is_solution or is_preamble or is_logged):
                guess.unexplained.append(path)


def _within(path: str, outer: str) -> bool:
    return path == outer or path.startswith(f"{outer}.")


def _distinct(*values: list[Any]) -> int:
    return len(set(zip(*(map(as_name, each) for each in values), strict=True)))


def _all(values: list[Any], kind: Any) -> bool:
    return all(isinstance(value, kind) for value in values)


def _is_key(value: Any) -> bool:
    return bool(keys := listed(value)) and _all(keys, str | int | float)
