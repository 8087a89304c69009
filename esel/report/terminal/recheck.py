"""Lays out what `esel check` found."""

from typing import Any

from esel.core.budget import in_dollars
from esel.core.errors import plural
from esel.report.terminal.printing import say
from esel.selection.results.phrases import signed

VERDICTS = {
    "holds": ("The policy still keeps its promise.", "green"),
    "unsure": ("No decline was shown, but none was ruled out. A larger --budget, or more tasks, would tell.", "yellow"),
    "worse": ("The policy has got worse.", "red"),
}
CAUSES = {
    "model": "It is worse on the very tasks that it was measured on, so a model, or the judge, has changed.",
    "traffic": "It has not fallen as far on the tasks that it was measured on, so the traffic has changed.",
    None: "The budget did not show whether a model or the traffic has changed.",
}


def print_check(found: dict[str, Any]) -> None:
    verdict, style = VERDICTS[found["verdict"]]
    say(verdict, f"bold {style}")
    for key, tasks, other in (
        ("traffic", "logged request", f"the baseline, {found['baseline']}"),
        ("held_out", "held-out task", "what it got on them before"),
    ):
        if (test := found[key]) and test["lead"] is not None:
            low, high = map(signed, test["interval"])
            say(
                f"On {plural(test['tasks'], tasks)}, it gets {test['value']:.1%}, which is {signed(test['lead'])} "
                f"points against {other} (95% interval {low} to {high}). {_promise(test['floor'])}"
            )
    if found["verdict"] == "worse":
        start = "give the log to esel init, and run its config" if found["traffic"] else "run esel run in a new folder"
        say(f"{CAUSES[found['cause']]} To choose again, {start}.")
    for note in found["notes"]:
        say(note)
    dollars = "" if found["dollars"] is None else f" and {in_dollars(found['dollars'])}"
    say(f"This check spent {plural(found['calls'], 'call')}{dollars}. Its replies are in {found['folder']}.")


def _promise(floor: float) -> str:
    if not (points := round(100 * floor, 1)):
        return "It promised to be no worse."
    bound = f"at least {points} points ahead" if points > 0 else f"at most {-points} points behind"
    return f"It promised to be {bound}."
