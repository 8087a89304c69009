"""What a model's reply votes for. Selection, the held-out check, the report and the server all ask here."""

from esel.models.graders.builtin import Containing, ModelGraded, Rule
from esel.models.graders.custom import Custom
from esel.models.graders.text import after_marker, final_answer, fold, trim


def graded_part(reply: str | None, marker: str = "") -> str | None:
    """The reply without its thinking, and from the marker on if there is one."""
    answer = final_answer(reply)
    return (after_marker(answer, marker) if answer and marker else answer) or None


def spelling(answer: str) -> str:
    return trim(fold(answer))


def ballot(
    grader: Rule | Custom | ModelGraded | None, reply: str | None, marker: str = "", *, cut_off: bool = False
) -> str | None:
    """The reply's answer, spelt so that equal answers are equal, or None to abstain. No right answer is needed.

    `grader` is that section of the config, and `marker` is its marker as rendered for this task. `cut_off` says that
    the reply was truncated and the config's `on_truncation` is not `grade`.
    """
    if cut_off or not (text := graded_part(reply, marker)):
        return None
    # Without `gold`, a pattern's match is the verdict itself, which a vote must not see.
    if not isinstance(grader, Rule) or isinstance(grader, Containing) or grader.gold is None:
        return spelling(text) or None
    try:
        return grader.ballot(text)
    except TimeoutError:  # of the user's pattern
        return None
