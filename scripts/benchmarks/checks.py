"""How often `esel check` raises a false alarm, and how often it catches a fall. Every outcome is simulated.

A history is a policy's measurement on held-out tasks, and then 30 daily checks of 1,000 calls, each through esel's own
test with its early looks. Tasks differ in difficulty, and every reply is drawn afresh.
"""

import argparse
from collections.abc import Callable

import numpy as np

from esel.core.outcomes import Floats, TaskLabel
from esel.core.policy import Policy
from esel.selection.estimation import Scorecard, score
from esel.selection.policy.recheck import EARLY_LOOKS, FIRST_LOOK, FOR_TRAFFIC, tested
from esel.selection.policy.verdict import falls_short, promised_lead
from esel.selection.promise import Promise
from esel.selection.results.builder import comparison

DAYS, CALLS, FALL, TOLERANCE = 30, 1000, 0.1, 0.01
TASKS = [TaskLabel(str(number)) for number in range(CALLS)]
Check = Callable[[int, float], str]  # from the day and the fall, the verdict


def card(scores: Floats) -> Scorecard:
    return score([scores[None].astype(float)], TASKS[: len(scores)])


def verdict(ours: Floats, theirs: Floats, floor: float, risk: float) -> str:
    for count in [*(FIRST_LOOK << look for look in range(EARLY_LOOKS) if FIRST_LOOK << look < len(ours)), len(ours)]:
        found = tested(card(ours[:count]), card(theirs[:count]), floor, risk, is_last=count == len(ours)).verdict
        if found != "unsure":
            break
    return found


def risk_on(day: int) -> float:
    return Promise(Policy.vote(["a"]), "a", 0, {}, day).risk


def keyed(draw: np.random.Generator, held_out: int) -> Check:
    """One model that is right on 85%, asked its held-out tasks again."""
    chances = draw.beta(0.85, 0.15, held_out)
    before = draw.random(held_out) < chances

    def check(day: int, fall: float) -> str:
        order, now = draw.permutation(held_out), draw.random(held_out) < chances * (1 - fall / 0.85)
        return verdict(now[order].astype(float), before[order].astype(float), 0, risk_on(day))

    return check


def judged(draw: np.random.Generator, ties: float, calls: int, behind: float = 0) -> Check:
    """A policy that is so far `behind` the baseline, and was shipped on 250 held-out tasks. A task takes `calls`."""

    def scores(count: int, fall: float) -> Floats:
        return draw.choice([0, 0.5, 1], count, p=[(1 - ties) / 2 + behind + fall, ties, (1 - ties) / 2 - behind - fall])

    measured, level = None, np.full(CALLS // calls, 0.5)
    while measured is None or falls_short(measured, TOLERANCE):
        measured = comparison("baseline", [], card(scores(250, 0)), card(level[:250]))
    floor = promised_lead(measured, TOLERANCE)
    return lambda day, fall: verdict(scores(len(level), fall), level, floor, FOR_TRAFFIC * risk_on(day))


CASES: dict[str, Callable[[np.random.Generator], Check]] = {
    "A key, 1,000 held-out tasks": lambda draw: keyed(draw, 1000),
    "A key, 300 held-out tasks": lambda draw: keyed(draw, 300),
    "A log, and a judge that ties 70%": lambda draw: judged(draw, 0.7, 3),
    "The same, for a policy at the very edge of its tolerance": lambda draw: judged(draw, 0.7, 3, TOLERANCE),
    "A log, and a judge that ties 40%": lambda draw: judged(draw, 0.4, 3),
    "The same, with the baseline's replies in the log": lambda draw: judged(draw, 0.4, 2),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=400)
    count = parser.parse_args().histories
    print(
        "| Check | Histories with a false alarm | Days that said holds | A fall of 10 points caught |\n"
        + "| --- " * 4
        + "|"
    )
    for name, case in CASES.items():
        checks = [case(np.random.default_rng(seed)) for seed in range(count)]
        days = np.array([[check(day, 0) for day in range(1, DAYS + 1)] for check in checks])
        caught = np.mean([check(DAYS, FALL) == "worse" for check in checks])
        print(
            f"| {name} | {(days == 'worse').any(axis=1).mean():.1%} | {(days == 'holds').mean():.0%} | {caught:.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
