"""What to do about a result: how its policy is played, whether to switch, and why not to ship it."""

from esel.core.errors import joined, plural
from esel.core.policy import Policy, Route
from esel.core.result import Result
from esel.selection.previous import SAME_AGAIN

NAMED_GROUPS = 6
RESERVATIONS = {"unconfirmed": "Chosen, but not confirmed", "contradicted": "Not fit to ship"}


def kind_of(route: Route) -> str:
    *early, last = route.weights
    if not early:
        return "single model"
    if len(early) == 1 and early[0] > last > 0:
        return "model with a fallback"
    return "cascade" if route.leads and set(early) == {1} and last > len(early) else "weighted vote"


def name_of(policy: Policy) -> str:
    """Such as "a cascade of 3 models"."""
    size, kind = len(policy.members), "choice by task group" if policy.by_group else kind_of(policy.default)
    if policy.by_group:
        return f"a {kind} among {size} models"
    return f"a {kind} of {size} models" if kind in ("cascade", "weighted vote") else f"a {kind}"


def _steps(route: Route) -> str:
    members, kind = route.members, kind_of(route)
    if kind == "single model":
        return f"ask {members[0]}."
    if kind == "model with a fallback":
        return f"ask {members[0]}. If it gives no answer, ask {members[1]}."
    if kind == "cascade":
        first = route.leads.count(None) + 1
        then = ""
        if between := members[first:-1]:
            lead = f"one answer has {plural(first - 1, 'vote')} more than any other"
            then = f"ask {', then '.join(between)}, and stop if {lead}. Failing that, "
        return (
            f"ask {joined(members[:first])}. If they agree, that is the answer. Otherwise {then}{members[-1]} decides."
        )
    seats = [f"{member} ({weight})" for member, weight in zip(members, route.weights, strict=True)]
    early = next(filter(None, route.leads), None)
    end = f"one answer leads by {early}, or the vote is decided" if early else "the vote is decided"
    return f"take a vote of {joined(seats)}, with those weights. Ask in that order, and stop once {end}."


def instructions(policy: Policy) -> list[str]:
    """A sentence or two for each route."""
    lines = []
    for route in policy.by_group:
        more = len(route.groups) - NAMED_GROUPS
        groups = route.groups if more <= 1 else [*route.groups[:NAMED_GROUPS], plural(more, "more group")]
        lines.append(f"For {joined(groups)}, {_steps(route)}")
    steps = _steps(policy.default)
    return [*lines, f"For any other task, {steps}" if lines else steps[0].upper() + steps[1:]]


def advice(result: Result) -> str:
    """Whether to leave the folder's previous choice, in a sentence that its `switch.reason` follows."""
    if not (switch := result.switch):
        return ""
    if result.verdict == "contradicted" and not switch.kept:
        return "Neither the previous choice nor this one meets the settings."
    if not switch.advised:
        if result.challengers:
            names = joined(result.challengers)
            if switch.advised is None:
                return f"Keep the present members: it is not known whether {names} should replace one."
            return f"Keep the present members: {names} should not replace one."
        return (
            "Keep the previous choice."
            if switch.kept or switch.advised is False
            else "It is not known whether to switch."
        )
    members = [member.name for member in result.members]
    new, old = (
        [name for name in members if name not in switch.previous],
        [name for name in switch.previous if name not in members],
    )
    if result.policy and len(members) > 1 and not result.challengers:  # more than its members may have changed
        return "Switch to the new policy."
    if new and old:
        return f"Switch: replace {joined(old)} with {joined(new)}."
    return f"Switch: {'add' if new else 'drop'} {joined(new or old)}." if new or old else "Switch to the new choice."


def reservation(result: Result) -> str:
    """What to call a choice that esel does not advise shipping."""
    if (switch := result.switch) and not switch.advised and switch.reason != SAME_AGAIN:
        if result.file_stem == "challenge":
            return "Tried and not adopted"
        return "Chosen, but not compared" if switch.advised is None else "Chosen, but not clearly better"
    return RESERVATIONS.get(result.verdict or "", "")
