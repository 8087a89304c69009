"""What to tell a user whose models must take turns on the GPUs."""

import math
from collections.abc import Sequence

from esel.selection.problem import Problem

ROUNDS_A_MEMBER = 4  # suggested when models take turns


def suggested_rounds(k: int) -> int:
    """A `max_rounds` for models that take turns, with one round each for the warm-up and the check."""
    return ROUNDS_A_MEMBER * k + 2


def has_many_rounds(problem: Problem) -> bool:
    return not problem.is_async and (problem.max_rounds or math.inf) > suggested_rounds(problem.settings.k)


def turn_advice(groups: Sequence[Sequence[str]], problem: Problem) -> str | None:
    if len(groups) < 2:
        return None
    text = f"The {sum(map(len, groups))} models on GPUs do not fit at once, so they take {len(groups)} turns"
    if problem.is_async:
        return f"{text}."
    fewer = f", or consider max_rounds: {suggested_rounds(problem.settings.k)}" if has_many_rounds(problem) else ""
    return f"{text} a round. Each turn ends with idle time: set schedule: async, which takes fewer{fewer}."
