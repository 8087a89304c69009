"""The config of a user's own grader, and what it shares with the other graders that run in a child process."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from esel.core.settings import Count, Number, Strict


def _has_both_parts(name: str) -> str:
    module, _, function = name.partition(":")
    if not (module and function):
        raise ValueError("write it as module:function, such as my_checks:passes_tests")
    return name


FunctionName = Annotated[str, AfterValidator(_has_both_parts)]
TimeLimit = Annotated[Number, Field(gt=0, le=1_000_000)]


class Custom(Strict):
    type: Literal["python"]
    function: FunctionName
    marker: str | None = None
    revision: str | None = None
    concurrency: Count = 1
    timeout: TimeLimit | None = None
