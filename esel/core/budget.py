"""Budgets: what the user writes, and the units that they are counted in."""

import math
import numbers
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

BILLION = 10**9
MILLISECONDS = {"s": 1000, "m": 60_000, "h": 3_600_000}
WHOLE = r"\d+|[1-9]\d{0,2}([,_]\d{3})+"


@dataclass(frozen=True)
class Budget:
    """A count of paid queries, or a share of some total."""

    amount: Fraction
    is_share: bool = False

    @classmethod
    def parse(cls, value: object) -> "Budget":
        """Read `5000`, `"5,000"`, `"10%"`, `"$20"` or `"30min"`. Raises ValueError for anything else."""
        text = str(value).strip() if isinstance(value, str | numbers.Real) else ""
        if re.fullmatch(rf"\$\s*(({WHOLE})(\.\d*)?|\.\d+)", text):
            if (dollars := Fraction(re.sub(r"[$,_\s]", "", text))) > BILLION:
                raise ValueError("give at most a billion dollars")
            return Dollars(dollars * BILLION)
        if span := re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?)", text.lower()):
            return Duration(Fraction(span[1]) * MILLISECONDS[span[2][0]])
        if share := re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*%", text):
            return cls(Fraction(share[1]) / 100, is_share=True)
        if re.fullmatch(rf"\d+\.0|{WHOLE}", text):
            return cls(Fraction(re.sub("[,_]", "", text)))
        raise ValueError(
            f"{value!r} is neither a whole count of calls (5000), a share (10%), dollars ($20) nor a time (30min)"
        )

    def of(self, total: int) -> int:
        """The count that this stands for, when a share is of `total`. It fits the ledger's integers."""
        return min(BILLION**2, math.floor(self.amount * total if self.is_share else self.amount))


@dataclass(frozen=True)
class Dollars(Budget):
    """Money, whose amount is in billionths of a dollar."""


@dataclass(frozen=True)
class Duration(Budget):
    """Time, whose amount is in milliseconds."""


def in_time(seconds: float) -> str:
    """For people, roughly."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:,.1f} h"


def in_dollars(amount: float) -> str:
    """For people: to the cent, or to two figures if it is less than ten."""
    places = 2 if not 0 < amount < 0.1 else min(9, 1 - math.floor(math.log10(amount)))
    return f"${amount:,.{places}f}"


@dataclass(frozen=True)
class CallsPerQuery:
    """Paid calls for a candidate's answer to a task, and for each verdict on answers."""

    answer: int
    verdict: int

    def of_task(self, candidates: int, verdicts: int) -> int:
        return candidates * self.answer + verdicts * self.verdict


def sort_comparisons(candidates: int) -> int:
    """ceil(log2 m!), the paper's cost of one ranking."""
    if candidates > 2000:
        return math.ceil(math.lgamma(candidates + 1) / math.log(2))
    return (math.factorial(candidates) - 1).bit_length()


Money: TypeAlias = int


def as_money(dollars: float) -> Money:
    return round(dollars * BILLION)


def as_dollars(money: float) -> float:
    return money / BILLION
