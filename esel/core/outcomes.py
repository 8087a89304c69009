"""How a query can come out, as a code in an array, as a verdict, and as a user's function gives it."""

import enum
import math
import numbers
from dataclasses import dataclass
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

Indices: TypeAlias = NDArray[np.intp]
Cells: TypeAlias = NDArray[np.int8]
Flags: TypeAlias = NDArray[np.bool_]
Floats: TypeAlias = NDArray[np.float64]

# A query's outcome. A comparison is SOLVED when the candidate beats the rival, and MISSED when it loses.
TIED: Final = 2
SOLVED: Final = 1
MISSED: Final = 0
UNKNOWN: Final = -1  # asked, but no outcome was obtained
UNASKED: Final = -2
PENDING: Final = -3  # sent, and still to come in


Scores: TypeAlias = NDArray[Any]


@dataclass(frozen=True, slots=True)
class TaskLabel:
    id: str
    cluster: str | None = None
    group: str | None = None

    @property
    def unit(self) -> str:
        """What is split and what intervals count: the cluster, or else the task alone."""
        return self.id if self.cluster is None else self.cluster


class Verdict(enum.Enum):
    RIGHT = "right"
    WRONG = "wrong"
    UNPARSED = "unparsed"  # no answer could be found in the reply; a miss, but counted apart
    UNDECIDED = "undecided"  # unknown
    BETTER = "better"
    WORSE = "worse"
    TIE = "tie"
    FLIP = "flip"  # the judge changed its mind with the order; a tie, but counted apart


@dataclass(frozen=True)
class Miss:
    """The verdict WRONG, from a grader that can say why."""

    reason: str


Grade: TypeAlias = Verdict | Miss | float  # a number is partial credit: above 0 and below 1


def as_grade(score: float | None) -> Grade:
    if score is None:
        return Verdict.UNDECIDED
    return Verdict.RIGHT if score == 1 else Verdict.WRONG if score == 0 else score


def grade_text(grade: Grade) -> str:
    """As a ledger has it."""
    if isinstance(grade, Miss):
        return f"{Verdict.WRONG.value}: {grade.reason}"
    return grade.value if isinstance(grade, Verdict) else repr(grade)


def parse_grade(text: str) -> Grade:
    if reason := text.partition(": ")[2]:
        return Miss(reason)
    return float(text) if text[0].isdigit() else Verdict(text)


def by_sign(sign: float) -> Verdict:
    return Verdict.BETTER if sign > 0 else Verdict.WORSE if sign < 0 else Verdict.TIE


OUTCOMES = {
    **dict.fromkeys((Verdict.RIGHT, Verdict.BETTER), SOLVED),
    **dict.fromkeys((Verdict.WRONG, Verdict.UNPARSED, Verdict.WORSE), MISSED),
    **dict.fromkeys((Verdict.TIE, Verdict.FLIP), TIED),
}


@dataclass(frozen=True)
class Outcome:
    """What `solves` or `compare` may return, to record a call's cost or its answer: `Outcome(True, 0.02, "42")`."""

    value: bool | float | None
    cost: float | None = None
    answer: Any = None  # what a policy votes on; None abstains
    signal: float | None = None  # on which a cascade may stop; higher is surer
    signal_cost: float | None = None  # of reading it


LARGEST_SIGNAL = 2.0**53
PARTIAL_CREDIT = ". For scores from 0 to 1, set feedback: score"


def as_binary(value: object) -> bool | None:
    """Read a function's verdict. Raises ValueError rather than trust the truthiness of "no" or of 0.3."""
    if value is None or (isinstance(value, numbers.Real) and math.isnan(value)):
        return None
    if isinstance(value, numbers.Real | np.bool_) and value in (0, 1):
        return bool(value)
    raise ValueError(f"returned {value!r:.80}; return True, False, or None for unknown{PARTIAL_CREDIT}")


def as_score(value: object) -> float | None:
    if value is None or (isinstance(value, numbers.Real) and math.isnan(value)):
        return None
    if isinstance(value, numbers.Real | np.bool_) and 0 <= (score := float(value)) <= 1:
        return score
    raise ValueError(f"returned {value!r:.80}; return True, False, None for unknown, or a score from 0 to 1")


def as_signal(value: object) -> float | None:
    """An infinite one, such as the logarithm of 0, becomes the largest number that a policy's JSON holds exactly."""
    if value is None or (isinstance(value, numbers.Real) and math.isnan(value)):
        return None
    if isinstance(value, numbers.Real | np.bool_):
        return min(max(float(value), -LARGEST_SIGNAL), LARGEST_SIGNAL)
    raise ValueError(f"gave the signal {value!r:.80}; a signal is a number, True, False or None")


def as_sign(value: object) -> float | None:
    """Read a comparison. True and False are refused, since False would pass for a tie."""
    if value is None or (isinstance(value, numbers.Real) and math.isnan(value)):
        return None
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(np.sign(float(value)))
    raise ValueError(f"returned {value!r:.80}; return a number above 0 if the first is better, 0 for a tie, or below 0")
