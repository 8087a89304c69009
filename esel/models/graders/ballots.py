"""What a model's reply votes for. Selection, the held-out check, the report and the server all ask here."""

from esel.core.calls import Answer
from esel.models.graders.builtin import Containing, ModelGraded, Rule
from esel.models.graders.custom import Custom
from esel.models.graders.structured import Json
from esel.models.graders.text import after_marker, final_answer, fold, trim
from esel.models.graders.tool_calls import NO_CALL, calls_ballot


def graded_part(reply: str | None, marker: str = "") -> str | None:
    """The reply without its thinking, and from the marker on if there is one."""
    answer = final_answer(reply)
    return (after_marker(answer, marker) if answer and marker else answer) or None


def spelling(answer: str) -> str:
    return trim(fold(answer))


def ballot(grader: Rule | Custom | ModelGraded | None, reply: str | None, marker: str = "") -> str | None:
    """The reply's answer, spelt so that equal answers are equal, or None to abstain. No right answer is needed.

    `grader` is that section of the config, and `marker` is its marker as rendered for this task.
    """
    if not (text := graded_part(reply, marker)):
        return None
    # Without `gold`, a pattern's match is the verdict itself, which a vote must not see.
    if not isinstance(grader, Rule) or isinstance(grader, Containing) or grader.gold is None:
        return spelling(text) or None
    try:
        return grader.ballot(text)
    except TimeoutError:  # of the user's pattern
        return None


def answer_ballot(
    grader: Rule | Custom | ModelGraded | None, answer: Answer, marker: str = "", *, has_tools: bool = False
) -> str | None:
    """As `ballot`, for a reply with all its parts. Where there are tools, making no call is a vote too."""
    parts = (name.partition(".")[0] for name in grader.fields) if isinstance(grader, Json) else ()
    if answer.tool_calls and {"name", "arguments"}.isdisjoint(parts):  # or the grader compares only some of a call
        return calls_ballot(answer.tool_calls)
    read = ballot(grader, answer.as_text, marker)
    return NO_CALL if read is None and has_tools and not answer.tool_calls and final_answer(answer.as_text) else read
