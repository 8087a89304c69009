"""Takes out of a run whatever may quote a task or a reply, before it is shared."""

import re
from dataclasses import replace

from esel.live.quotes import LEFT_OUT
from esel.store.runs import FinishedRun

# The warnings that end in errors' messages, and the part of each that is esel's own.
_WITH_ERRORS = re.compile(
    r"(.* gave no outcome and .*? (?:For .*?|The last): |Grading was cut short on \S+ tasks?: )(.*)", re.DOTALL
)
# The notes that name a task by its id, which may be its whole text.
_WITH_IDS = re.compile(r"\b[Tt]he task ['\"]|tasks?, such as ['\"]| were read as two names")
_QUOTED = re.compile(r"""(?<!\w)(['"])(?:\\.|(?!\1)[^\\])*\1""")


def unquoted(run: FinishedRun) -> FinishedRun:
    result, details = run.result, run.details
    candidates = [replace(each, last_error=each.last_error and _cause(each.last_error)) for each in result.candidates]
    result = replace(result, candidates=candidates, warnings=list(map(_remark, result.warnings)))
    deployments = [each.model_copy(update={"example": None}) for each in run.deployments]
    if details:
        changes = {"samples": [], "deployments": deployments, "notes": list(map(_remark, details.notes))}
        details = details.model_copy(update=changes)
    return replace(run, result=result, details=details, deployments=deployments)


def _cause(error: str) -> str:
    """A message as far as "HTTP 400" or "raised KeyError". What follows is a server's or a function's own text."""
    own = re.split(r"""(?<!no verdict): |(?<!\w)['"]| \(""", error, maxsplit=1)[0]
    return error if own == error else f"{own.rstrip()} {LEFT_OUT}"


def _remark(text: str) -> str:
    if found := _WITH_ERRORS.fullmatch(text):
        return found[1] + _cause(found[2])
    return _QUOTED.sub(LEFT_OUT, text) if _WITH_IDS.search(text) else text
