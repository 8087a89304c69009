"""Graders decide whether a reply is right. `docs/graders.md` gives each one's rule."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from esel.models.graders.builtin import AnswerSpan, Contains, Exact, ModelGraded, MultipleChoice, Numeric, Regex
from esel.models.graders.code import Code
from esel.models.graders.custom import Custom
from esel.models.graders.mathematics import Math
from esel.models.graders.structured import Json


def _expand(section: Any) -> Any:
    """`grader: module:function` is short for the `python` grader, and any other name for its type."""
    if not isinstance(section, str):
        return section
    return {"type": "python", "function": section} if ":" in section else {"type": section}


GraderConfig = Annotated[
    Exact | Contains | AnswerSpan | MultipleChoice | Numeric | Math | Regex | Json | Code | ModelGraded | Custom,
    Field(discriminator="type"),
    BeforeValidator(_expand),
]
