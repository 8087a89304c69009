"""`esel answers`: a row for each paid answer and each failed call, from the ledger alone.

The ledger is read a page at a time, so a run beside it never waits for long, and memory does not grow with the rows.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from esel.core.calls import Answer, judged_in
from esel.core.errors import InputError, suggest
from esel.core.inputs.masking import MASK
from esel.core.redaction import Redactor
from esel.models.judging.judge import JUDGE_QUEUE
from esel.store.ledger import Ledger, unpacked_prompt
from esel.store.ledger_rows import tool_calls_of
from esel.store.ledger_schema import PRESENT_NAMES

PAGE = 500
TEXTS = ("prompt", "reply", "reasoning", "error", "baseline_reply")  # in which keys are masked
OUTCOMES = ("right", "wrong", "partial", "win", "tie", "loss", "unparsed", "unknown", "ungraded", "verdict", "error")
COLUMNS: dict[str, type] = {
    "candidate": str,
    "task": str,
    "group": str,
    "held_out": bool,
    "outcome": str,
    "score": float,
    "answer": str,
    "gold": str,
    "prompt": str,
    "reply": str,
    "reasoning": str,
    "truncated": bool,
    "input_tokens": int,
    "output_tokens": int,
    "cost": float,
    "seconds": float,
    "error": str,
    "about": str,
    "baseline_reply": str,
}

# Both give the number to go on from, the columns but the last two, the other parts of the reply, and the source.
_ANSWERS = """
SELECT a.id, a.candidate, a.task, t.task_group, t.held_out, m.outcome, coalesce(m.score, a.score), m.read, t.gold,
    p.text, a.text, a.reasoning, a.truncated, a.input_tokens, a.output_tokens, a.cost, a.seconds, m.reason,
    a.tool_calls, a.refusal, a.source
FROM answers a
LEFT JOIN marks m ON (m.answer, m.task) = (a.id, a.task)
LEFT JOIN tasks t ON t.task = a.task
LEFT JOIN prompts p ON p.input = a.input
WHERE a.id > ? ORDER BY a.id LIMIT ?
"""
_FAILURES = """
SELECT f.rowid, f.candidate, f.task, t.task_group, t.held_out, 'error', NULL, NULL, t.gold,
    p.text, NULL, NULL, NULL, NULL, NULL, f.cost, NULL, f.message, NULL, NULL, f.source
FROM failures f
LEFT JOIN tasks t ON t.task = f.task
LEFT JOIN prompts p ON p.input = f.input
WHERE f.rowid > ? AND f.source != 'grader'
    AND NOT EXISTS (SELECT 1 FROM answers a WHERE (a.source, a.input) = (f.source, f.input))
ORDER BY f.rowid LIMIT ?
"""

AnswerRow = dict[str, Any]


@dataclass(frozen=True)
class Wanted:
    """A row must match one of each that are given."""

    candidates: Sequence[str] = ()  # names, models' names, or patterns with *
    tasks: Sequence[str] = ()
    outcomes: Sequence[str] = ()

    def __post_init__(self) -> None:
        for outcome in set(self.outcomes) - {*OUTCOMES, "truncated"}:
            raise InputError(
                f"--outcome: there is no outcome {outcome!r}. {suggest(outcome, [*OUTCOMES, 'truncated'])}"
            )


class _PresentNames:
    """Owns what the latest run called the candidates that have been renamed."""

    def __init__(self, ledger: Ledger) -> None:
        self._by_source: dict[str, dict[str, str]] = ledger.pins(PRESENT_NAMES)
        pairs = {pair for names in self._by_source.values() for pair in names.items()}
        meanings = Counter(filed for filed, _ in pairs)
        self._unambiguous = {filed: name for filed, name in pairs if meanings[filed] == 1}

    def of_buyer(self, source: str, filed: str) -> str:
        return self._by_source.get(source, {}).get(filed, filed)

    def of_judged(self, filed: str) -> str:
        """A verdict does not record its answers' sources, so a name that two candidates have had is kept."""
        return self._unambiguous.get(filed, filed)


def read_answers(ledger: Ledger, wanted: Wanted) -> Iterator[AnswerRow]:
    """In the order in which they were paid for, and then the failed calls. A name that matches nothing is an error."""
    names: dict[str, bool] = {}  # each that was met, and whether it is wanted
    tasks, met, redactor = set(wanted.tasks), set(), Redactor()
    present = _PresentNames(ledger)
    for query in (_ANSWERS, _FAILURES):
        last = 0
        while page := ledger.ask(query, (last, PAGE)):
            last = page[-1][0]
            for _, *values, calls, refusal, source in page:
                row = _row(values, source, present)
                row["reply"] = Answer(row["reply"], tool_calls=tool_calls_of(calls), refusal=refusal).as_text
                if (name := row["candidate"] or "") not in names:
                    names[name] = not wanted.candidates or any(_matches(name, each) for each in wanted.candidates)
                if row["task"] in tasks:
                    met.add(row["task"])
                outcomes = {row["outcome"], "truncated"} if row["truncated"] else {row["outcome"]}
                is_wanted = not wanted.outcomes or not outcomes.isdisjoint(wanted.outcomes)
                if is_wanted and names[name] and (not tasks or row["task"] in tasks):
                    row["prompt"] = unpacked_prompt(row["prompt"])
                    yield _masked(row, redactor)
    for pattern in wanted.candidates:
        if not any(_matches(name, pattern) for name in names):
            raise InputError(f"--candidate: no answer is from {pattern!r}. {suggest(pattern, sorted(names))}")
    for task in sorted(tasks - met):
        if not ledger.ask("SELECT 1 FROM tasks WHERE task = ?", (task,)):
            known = [name for (name,) in ledger.ask("SELECT task FROM tasks ORDER BY task LIMIT 20000")]
            raise InputError(f"--task: no task has the id {task!r}. {suggest(task, known) if known else ''}".strip())


def _masked(row: AnswerRow, redactor: Redactor) -> AnswerRow:
    """What was read in a reply is respelt, so a key in it would not be recognised."""
    shown = row | {key: row[key] and redactor.text(row[key]) for key in TEXTS}
    return shown | {"answer": MASK} if row["answer"] and shown["reply"] != row["reply"] else shown


def _matches(name: str, pattern: str) -> bool:
    return name == pattern or name.startswith(f"{pattern}/") or ("*" in pattern and fnmatchcase(name, pattern))


def _row(values: list[Any], source: str, present: _PresentNames) -> AnswerRow:
    row = dict(zip(COLUMNS, [*values, None, None], strict=True))
    row["candidate"] = row["candidate"] and present.of_buyer(source, row["candidate"])
    for key in ("held_out", "truncated"):
        row[key] = None if row[key] is None else bool(row[key])
    if judged := judged_in(row["candidate"]):
        outcome = row["outcome"] if row["outcome"] == "error" else "verdict"
        row |= {"candidate": JUDGE_QUEUE, "about": " vs ".join(map(present.of_judged, judged)), "outcome": outcome}
    elif row["outcome"] == "loss":  # the ledger has the reply that it lost to as its reason
        row |= {"baseline_reply": row["error"], "error": None}
    elif row["outcome"] is None:  # a function's own score is its grade
        row["outcome"] = {None: "ungraded", 0: "wrong", 1: "right"}.get(row["score"], "partial")
    return row
