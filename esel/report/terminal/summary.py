"""Results, for people."""

from esel.core.budget import in_dollars
from esel.core.errors import joined, plural
from esel.core.policy import Policy
from esel.core.result import Comparison, Holdout, Optimum, Result
from esel.report import decision
from esel.report.terminal.printing import say, table
from esel.selection.objectives.registry import objective_for
from esel.selection.previous import PREVIOUS
from esel.selection.results.shipped import span

ALTERNATIVES = {
    "top-k": "the models that are best alone",
    "included": "the included members alone",
    "best-single": "the best single model",
}


def _share(value: float | None, sign: str = "") -> str:
    return "-" if value is None else f"{value:{sign}.1%}"


def _figure(value: float | None, value_range: list[float] | None) -> str:
    return f"{span(value_range)}, depending on outcomes that are unknown" if value_range else _share(value)


def measure_of(result: Result) -> str:
    """What its `value` is."""
    return "accuracy" if result.policy else objective_for(result.feedback, result.objective).name


def print_result(result: Result) -> None:
    objective = measure_of(result)
    if result.switch:
        say(decision.advice(result), "bold")
        say(result.switch.reason + "\n")
    if result.policy:
        _print_policy(result, result.policy)
    elif result.audits:
        rows = [(", ".join(each.committee), _share(each.value), *map(_share, each.interval)) for each in result.audits]
        table(("Committee", objective.capitalize(), "From", "To"), rows, None)
        if len(rows) > 1:
            say(f"The best of these is {joined([member.name for member in result.members])}.", "bold")
    else:
        _print_choice(result, objective)
    _print_cost(result)
    say(result.guarantee.statement)
    if result.lottery and result.union:
        table(("Lottery", "Weight"), [(", ".join(lot.committee), _share(lot.weight)) for lot in result.lottery])
        say(
            f"Drawing one of these committees for each task gives a theta of {_share(result.lottery_value)}. "
            f"That needs {joined(result.union)}."
        )
    rivals = [(rival.name, _share(rival.win_rate), _share(rival.holdout_win_rate)) for rival in result.rivals or ()]
    table(("Worst rivals", "Won or tied", "Held out"), [row for row in rivals if row[1:] != ("-", "-")], 5)
    if len(result.groups) > 1:
        groups = [
            (g.name, _share(g.value), _share(g.holdout_value), f"{g.holdout_tasks or '-'}") for g in result.groups
        ]
        table(("Group", objective.capitalize(), "Held out", "Held-out tasks"), groups)
    troubled = sorted(result.candidates, key=lambda record: -(record.truncated + record.unparsed + record.unknown))
    faults = [
        (record.name, f"{total:,}", *(_share(count / total) if count else "-" for count in counts))
        for record in troubled
        if any(counts := (record.truncated, record.unparsed, record.unknown))
        for total in [max(record.answered + record.unknown, record.truncated)]
    ]
    table(("Candidate", "Queries", "Truncated", "Unparsed", "Unknown"), faults)


def _print_policy(result: Result, policy: Policy) -> None:
    label = decision.reservation(result)
    say(f"{label + ':' if label else 'Ship'} {decision.name_of(policy)}.", "bold")
    for line in decision.instructions(policy):
        say(line)
    sides, other = decision.sides(result), decision.best_single(result)
    holdout = result.holdout if result.holdout and result.holdout.value is not None else None
    rows = [
        (
            side.label + " (best single)" * (place > 0),
            _share(side.accuracy),
            decision.for_a_thousand(side.cost, result.cost_unit),
            f"{side.calls:.2f}",
            "-" if side.seconds is None else f"{side.seconds:,.2f}",
        )
        for place, side in enumerate(sides)
    ]
    table(("Held out" if holdout else "Selection tasks", "Accuracy", "Cost for 1,000 tasks", "Calls", "Seconds"), rows)
    if holdout:
        _print_held_out(holdout, "accuracy")
    if other and len(sides) > 1:
        say(_lead("The policy", other, decision.cost_against(sides)))
    elif other:
        say(f"This is the best single model. {decision.why_single(result)}.")
    _print_chosen_on(result, "accuracy")
    if len(result.members) > 1 and result.members[0].asked is not None:
        table(("Member", "Asked on"), [(member.name, _share(member.asked)) for member in result.members], None)


def _print_held_out(holdout: Holdout, objective: str) -> None:
    figure, spread = _figure(holdout.value, holdout.value_range), " to ".join(map(_share, holdout.interval))
    say(f"On {plural(holdout.tasks, 'held-out task')}, the {objective} is {figure} (95% interval {spread}).", "bold")


def _print_chosen_on(result: Result, objective: str) -> None:
    figure = _figure(result.value, result.value_range)
    say(f"On the tasks that made the choice, the {objective} is {figure}. That figure tends to be too high.")


def _lead(who: str, other: Comparison, cost: str = "") -> str:
    gap = f"{abs(100 * other.lead):.1f} points {'ahead of' if other.lead > 0 else 'behind'}"
    spread = " to ".join(f"{100 * end:+.1f}" for end in other.interval)
    return (
        f"{who} is {gap if other.lead else 'level with'} {ALTERNATIVES[other.name]} (95% interval {spread})"
        f"{f', at {cost}' if cost else ''}.{' The difference could be noise.' * other.could_be_noise}"
    )


def _print_meaning(result: Result) -> None:
    say(decision.meaning_of_value(result))
    if shipped := result.shipped:
        vote = f"a vote of these members gets {span(shipped.vote)}, and " if shipped.vote else ""
        alone = f"the best single model ({shipped.best_single}) gets {span(shipped.best_single_value)}"
        say(f"Without a checker, {vote}{alone}.")


def _print_choice(result: Result, objective: str) -> None:
    names = joined([member.name for member in result.members])
    if label := decision.reservation(result):
        say(f"{label}: {names}.", "bold")
    elif not result.switch:
        say(f"esel chose {names}.", "bold")
    members = [
        (
            member.name,
            _share(member.adds, "+"),
            _share(member.holdout_adds, "+"),
            member.runner_up or "-",
            {True: "yes", False: "not proved", None: "-"}[member.separated],
        )
        for member in result.members
    ]
    table(("Committee", "Adds", "Adds, held out", "Runner-up", "Clearly best"), members, None)
    if len(members) > 1 and any(member.adds is not None for member in result.members):
        runner_up = " Its runner-up is the next best for its place." * any(each.runner_up for each in result.members)
        say(f"Each member adds to the {objective} of those above it.{runner_up}")
    holdout = result.holdout if result.holdout and result.holdout.value is not None else None
    if holdout:
        _print_held_out(holdout, objective)
        _print_meaning(result)
        for other in holdout.against:
            if other.name in ("best-single", PREVIOUS):  # a ceiling's lead over the first would mislead
                continue
            if set(other.committee) != {member.name for member in result.members}:
                say(_lead("The committee", other))
            elif other.name == "top-k" and len(result.members) > 1:
                say("These members are also the ones that do best alone.")
    _print_chosen_on(result, objective)
    if (certificate := result.certificate) and result.guarantee.holds and len(result.members) < certificate.k:
        say(f"A committee of {len(result.members)} is within the tolerance of the best committee of {certificate.k}.")
    if not holdout:
        _print_meaning(result)


def _print_cost(result: Result) -> None:
    bills = [
        (
            model.name,
            *(f"{count:,}" if count else "-" for count in (model.calls, model.input_tokens, model.output_tokens)),
            "-" if model.dollars is None else in_dollars(model.dollars),
            f"{model.gpu_hours:,.3f}" if model.gpu_hours else "-",
            *(f"{count:,}" if count else "-" for count in (model.loads, model.restarts)),
        )
        for model in sorted(result.models, key=lambda model: (-(model.dollars or 0), -model.calls))
    ]
    if any(model.input_tokens or model.gpu_hours for model in result.models):
        table(("Model", "Calls", "Tokens in", "Tokens out", "Dollars", "GPU hours", "Loads", "Restarts"), bills)
    if calls := result.calls:
        lost = f", {calls.lost:,} of them without an answer" if calls.lost else ""
        share = f"{calls.spent / max(1, calls.grid):.1%} of the {calls.grid:,} that evaluating everything takes"
        say(f"In all, esel has paid for {plural(calls.spent, 'call')}{lost}. That is {share}.")
        if calls.cap is not None:
            say(_cap(plural(calls.cap, "call"), f"{calls.reserve:,}" if calls.reserve else ""))
    if dollars := result.dollars:
        unpriced = [model.name for model in result.models if model.dollars is None]
        without = f", leaving out {joined(unpriced)}, for which no price was given" if unpriced else ""
        say(f"The bill comes to {in_dollars(dollars.spent)}{without}.")
        if dollars.cap is not None:
            say(_cap(in_dollars(dollars.cap), in_dollars(dollars.reserve) if dollars.reserve else ""))
    queries = result.queries
    reused = f", and reused {plural(result.calls.reused, 'outcome')}" if result.calls and result.calls.reused else ""
    effort = f"{plural(queries.distinct, 'query')} in {plural(queries.rounds, 'round')}{reused}"
    say(f"{'Asking every candidate' if result.method == 'erm' else f'The {result.method} method'} took {effort}.")
    if judge := result.judge:
        say(
            f"Of {plural(judge.comparisons, 'comparison')}, {judge.tie_rate:.1%} were ties, which count as wins. The "
            f"verdict flipped with the order of the answers in {judge.flip_rate:.1%}, and {judge.unknown_rate:.1%} "
            "had none."
        )


def _cap(cap: str, reserve: str) -> str:
    return f"The budget is {cap}" + (f", with {reserve} kept in reserve for calls that fail." if reserve else ".")


def print_optimum(best: Optimum) -> None:
    objective = objective_for(best.feedback).name.capitalize()
    if best.by_k:
        before = [None, *(each.value for each in best.by_k)]
        rows = [
            (
                str(each.k),
                f"{each.value:.2%}",
                "-" if last is None else f"{each.value - last:+.2%}",
                "-" if each.cost is None else f"{each.cost:.4g}",
                ", ".join(each.committee),
            )
            for each, last in zip(best.by_k, before, strict=False)
        ]
        table(("k", objective, "Gain", "Cost", "Committee"), rows, None)
    table(("Committee",), [(name,) for name in best.committee], None)
    full = "full marks on " if best.feedback == "score" else ""
    say(f"Its {objective.lower()} is {best.value:.2%} ({full}{best.covered:,} of {best.tasks:,} tasks).", "bold")
    unproved = [each for each in best.by_k or [best] if not each.optimal]
    for each in unproved:
        say(f"The time ran out before k = {each.k} was proved optimal. No committee is above {each.upper_bound:.2%}.")
    if not unproved:
        say(f"The {best.method} method proved that no committee is better.")
    if best.cost is not None:
        say(f"It costs {best.cost:.4g} for one task.")
    if scan := best.scan:
        say(f"The scan scored {plural(scan.committees, 'committee')}, and {scan.ties:,} reached this value.")
        table((objective, "Committee"), [(f"{each.value:.2%}", ", ".join(each.committee)) for each in scan.top], 50)
