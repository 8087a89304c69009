"""Why a model did not load, and whether another try could help."""

import re

from esel.core.errors import describe

# Whatever fails in vLLM's own processes reaches the caller as one of these. The cause is only in the log.
GENERIC = re.compile(r"(Engine core|WorkerProc) initialization failed")
LOGGED_ERROR = re.compile(r"(?:^|\] |\) )((?:\w+\.)*\w*(?:Error|Exception): .+)", re.MULTILINE)
# A name that is no model, weights that are gated or too large, a context that does not fit, or a bad option.
LASTING = re.compile(
    r"([\w.]+\.)?(Value|OS|OutOfMemory|NotImplemented|Type|\w*Validation|GatedRepo|\w+NotFound)Error: (?!Free memory)"
)
MAX_CAUSE = 1000


def cause_of(error: Exception, log: str) -> tuple[str, bool]:
    """The cause in one line, and whether it would come again."""
    cause = describe(error)
    logged = [line for line in LOGGED_ERROR.findall(log) if not GENERIC.search(line)]
    if GENERIC.search(cause) and logged:
        cause = " ".join(logged[-1].split())
    return cause[:MAX_CAUSE].rstrip("."), isinstance(error, OSError | ValueError) or bool(LASTING.match(cause))
