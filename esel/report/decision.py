"""What to do about a result: how its policy is played, whether to switch, and why not to ship it."""

from esel.core.errors import joined, plural
from esel.core.policy import Policy, Route
from esel.core.result import Result
from esel.selection.previous import SAME_AGAIN

NAMED_GROUPS = 6
RESERVATIONS = {"unconfirmed": "Not yet confirmed", "contradicted": "Not fit to ship"}


def kind_of(route: Route) -> str:
    if route.kind != "vote":
        return route.kind
    *early, last = route.weights
    if not early:
        return "single model"
    if len(early) == 1 and early[0] > last > 0:
        return "model with a fallback"
    return "cascade" if route.leads and set(early) == {1} and last > len(early) else "weighted vote"


def name_of(policy: Policy, members: str) -> str:
    """Such as "a cascade of a, b and c"."""
    if len(policy.routes) > 1:
        return f"a {'choice by task group' if policy.by_group else 'router'} among {members}"
    if (kind := kind_of(policy.default)) == "model with a fallback":
        return "{}, with {} as its fallback".format(*policy.members)
    return members if kind == "single model" else f"a {kind} of {members}"


def _on_signals(route: Route, is_verdict: bool) -> str:
    steps, together = [], []
    for member, stop in zip(route.members, [*route.stops, None], strict=True):
        together.append(member)
        if stop is not None:
            whose = "its" if len(together) == 1 else f"{member}’s"
            enough = f"the checker accepts {whose} reply" if is_verdict else f"{whose} signal is at least {stop:.4g}"
            steps.append(f"ask {joined(together)}, and stop if {enough}")
            together = []
    last = f"ask {joined(together)}" + (", and return the surest reply of all" if route.scales else "")
    return ". Otherwise ".join([*steps, last]) + "."


def _steps(route: Route, is_verdict: bool) -> str:
    members, kind = route.members, kind_of(route)
    if route.kind == "cascade":
        return _on_signals(route, is_verdict)
    if route.kind == "knockout":
        return f"ask {joined(members)}, and return the reply that the judge prefers."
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


def instructions(result: Result) -> list[str]:
    """A sentence or two for each of its policy's routes."""
    if not (policy := result.policy):
        return []
    steps = [_steps(route, result.signal == "verdict") for route in policy.routes]
    if len(steps) == 1:
        return [steps[0][0].upper() + steps[0][1:]]
    if policy.by_text:
        routes = sorted(zip(result.routes, steps, strict=True), key=lambda each: -each[0].share)
        return [f"For {route.share:.0%} of requests, {route.takes}: {own}" for route, own in routes]
    shares = [f" ({route.share:.0%} of requests)" for route in result.routes] or [""] * len(steps)
    lines = []
    for route, share, own in zip(policy.by_group, shares[1:], steps[1:], strict=True):
        more = len(route.groups) - NAMED_GROUPS
        groups = route.groups if more <= 1 else [*route.groups[:NAMED_GROUPS], plural(more, "more group")]
        lines.append(f"For {joined(groups)}{share}, {own}")
    lines.append(f"For any other task{shares[0]}, {steps[0]}")
    if policy.router:
        lines.append("The figures hold for requests that name their group. It is guessed from the text of any other.")
    return lines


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


def is_not_adopted(result: Result) -> bool:
    """Whether the advice is to keep the folder's previous choice."""
    if not (switch := result.switch) or switch.advised or (result.verdict == "contradicted" and not switch.kept):
        return False
    is_another = switch.reason != SAME_AGAIN and (switch.kept or switch.advised is False)
    return bool(result.challengers) or is_another


def reservation(result: Result) -> str:
    """What to call a choice that esel does not advise shipping."""
    if is_not_adopted(result) and result.switch and result.switch.reason != SAME_AGAIN:
        return "Tried and not adopted"
    return RESERVATIONS.get(result.verdict or "", "")
