"""What `esel answers` shows beside each reply: its prompt, its task's right answer, and its grade.

No decision depends on any of it. It is written along with other things, and so costs no write of its own.
"""

from typing import Any

from esel.core.calls import Answer, Call, Finding, Query, Request
from esel.core.inputs.records import as_text
from esel.core.outcomes import Verdict
from esel.live.quotes import texts_of, without_quotes
from esel.live.workloads.base import Workload
from esel.store.ledger import Ledger, Mark

MAX_ANSWER, MAX_GOLD = 200, 2000  # characters


class Transcript:
    """Owns the prompts and marks that are still to be written. Without a run folder it keeps none."""

    def __init__(self, workload: Workload, ledger: Ledger) -> None:
        self._workload, self._ledger, self._is_kept = workload, ledger, ledger.folder is not None
        self._seen: set[str] = set()
        self._prompts: dict[str, str] = {}
        self._marks: list[Mark] = []

    @property
    def has_news(self) -> bool:
        return bool(self._prompts or self._marks)

    def save_tasks(self) -> None:
        """Inside a transaction."""
        problem, gold = self._workload.problem, self._workload.gold
        self._ledger.set_tasks(
            (task.id, task.group, column >= problem.n_selection, (text := gold(column)) and text[:MAX_GOLD])
            for column, task in enumerate(problem.tasks if self._is_kept else ())
        )

    def asked(self, call: Call) -> None:
        if self._is_kept and call.key.input not in self._seen and isinstance(request := call.request(), Request):
            self._prompts[call.key.input] = prompt_text(request)
            if call.row is not None:  # a judge is never sent the same twice
                self._seen.add(call.key.input)

    def graded(self, answer: int, query: Query, finding: Finding, score: float | None = None) -> None:
        """`answer` is the ledger's id for it, and `score` its partial credit."""
        if not (self._is_kept and finding.verdict):
            return
        outcome, reason = finding.verdict.value, finding.reason or None
        if finding.verdict is Verdict.UNDECIDED:
            outcome, score = "unknown", None
        elif score is None:
            score = float(finding.verdict is Verdict.RIGHT)
        elif finding.verdict is not Verdict.UNPARSED:  # the verdict is then by a random threshold
            outcome = {0.0: "wrong", 1.0: "right"}.get(score, "partial")
        if finding.against and score is not None:
            outcome = {0.0: "loss", 1.0: "win"}.get(score, "tie")
            reason = finding.against.as_text if outcome == "loss" else None
        read = None
        if finding.answer and self._workload.reads_answers and not finding.against:
            read = self._workload.ballot(query.column, finding.answer) or None
        task = self._workload.problem.tasks[query.column].id
        self._marks.append(Mark(answer, task, outcome, score, read if len(read or "") <= MAX_ANSWER else None, reason))

    def unquoted(self, message: str, query: Query, answer: Answer | None = None) -> str:
        """An error's message for a result, which may be shared. The ledger keeps it whole."""
        workload, rows = self._workload, [row for row in (query.row, query.rival) if row is not None]
        calls = filter(None, (workload.answer_call(row, query.column) for row in rows))
        answers = [answer, *(entry.answer for call in calls if (entry := self._ledger.find(call.key)))]
        texts = texts_of(
            [
                workload.task(query.column),
                *((each.text, each.reasoning, each.refusal, each.tool_calls) for each in answers if each),
            ]
        )
        name = workload.problem.tasks[query.column].id  # which is no quote, unless it is a sentence
        return without_quotes(message, (text for text in texts if text != name or " " in name))

    def save(self) -> None:
        """Inside a transaction."""
        self._ledger.add_transcript(self._prompts, self._marks)
        self._prompts, self._marks = {}, []


def prompt_text(request: Request) -> str:
    """A lone user message is its text. Otherwise each message has its role in front. Images are left out."""
    turns = [(message["role"], _content(message)) for message in request.messages]
    if tools := request.sampling.get("tools"):
        turns.append(("tools", as_text(tools)))
    return turns[0][1] if [role for role, _ in turns] == ["user"] else "\n\n".join(": ".join(turn) for turn in turns)


def _content(message: dict[str, Any]) -> str:
    content = message.get("content")
    parts = [*(content if isinstance(content, list) else [content]), message.get("tool_calls")]
    return "\n".join(
        str(part.get("text") or f"[{part.get('type')}]") if isinstance(part, dict) else as_text(part)
        for part in parts
        if part is not None
    )
