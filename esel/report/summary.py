"""A result's figures and sentences. The terminal and the page only lay them out."""

from typing import NamedTuple

from esel.core.budget import in_dollars
from esel.core.errors import joined, plural
from esel.core.result import Comparison, JudgeTally, Latency, Result, Tradeoff
from esel.report.decision import reservation
from esel.report.figures import percent
from esel.selection.objectives.registry import objective_for
from esel.selection.policy.verdict import falls_short, with_verdict
from esel.selection.previous import PREVIOUS
from esel.selection.results.phrases import at_cost, span, standing
from esel.selection.stages import FEW_HELD_OUT

VAGUE = 0.5  # an interval wider than this makes the headline, in place of its estimate
ALTERNATIVES = {
    "top-k": "the models that are best alone",
    "included": "the included members alone",
    "best-single": "the best single model",
    "baseline": "the baseline",
}


class Side(NamedTuple):
    """One row of a policy's comparison, on the held-out tasks if there were any. The cost is for one task."""

    label: str
    accuracy: float | None
    cost: float | None
    calls: float | None
    latency: Latency | None = None


class ResultSummary:
    """A sentence that does not apply to the result is empty."""

    def __init__(self, result: Result) -> None:
        self.result = result = with_verdict(result)
        self.names = [member.name for member in result.members]
        self.measure = objective_for(result.feedback, result.objective).name
        if result.feedback == "pairwise":
            self.measure = "worst-case win rate"
        if result.policy:
            self.measure = "win rate" if result.reference else "mean score" if self.measure == "score" else "accuracy"
        self.tag = "baseline" if result.baseline else "best single"
        self.yardstick = ALTERNATIVES["baseline" if result.baseline else "best-single"]
        self.reservation = reservation(result)
        self.holdout = holdout = result.holdout if result.holdout and result.holdout.value is not None else None
        self.is_vague = bool(holdout and holdout.interval[1] - holdout.interval[0] > VAGUE)
        self.is_ceiling = result.feedback == "binary" and len(self.names) > 1 and not result.policy
        self.against = [other for other in holdout.against if other.name != PREVIOUS] if holdout else []
        # A ceiling's lead over the best single model would mislead.
        self.comparisons = [
            other for other in self.against if (result.policy or other.name != "best-single") and self.differs(other)
        ]
        self.sides = self._sides() if result.policy else []
        # A run that learnt nothing still has a `value`, of 0.
        learnt = holdout or result.value or self.sides or any(member.adds is not None for member in result.members)
        self.is_measured = result.interval != [0, 1] if result.audits else bool(learnt)

    def differs(self, other: Comparison) -> bool:
        return set(other.committee) != set(self.names)

    def _sides(self) -> list[Side]:
        """The policy, and the baseline unless that is the policy."""
        if holdout := self.holdout:
            ours = Side(
                "This policy", holdout.value, holdout.cost, (holdout.calls or 0) / holdout.tasks, holdout.latency
            )
            return [
                ours,
                *(Side(each.committee[0], each.value, each.cost, 1, each.latency) for each in self.comparisons),
            ]
        points = self.result.tradeoffs
        rows = [Side("This policy", self.result.value, each.cost, each.calls) for each in points if each.chosen]
        best = baseline_point(self.result)
        return [*rows, Side(best.members[0], best.value, best.cost, 1)] if best and not best.chosen else rows

    def _cost(self, whose: str) -> str:
        return at_cost(self.sides[0].cost, self.sides[1].cost, whose) if len(self.sides) > 1 else ""

    def _value(self, value: float | None, ends: list[float] | None) -> str:
        figure = f"{span(ends)}, depending on outcomes that are unknown" if ends else percent(value)
        return f"the {self.measure} is {figure}"

    def held_out(self) -> str:
        if not (holdout := self.holdout):
            return ""
        value = self._value(holdout.value, holdout.value_range)
        return f"On {plural(holdout.tasks, 'held-out task')}, {value} (95% interval {span(holdout.interval)})."

    def chosen_on(self) -> str:
        value = self._value(self.result.value, self.result.value_range)
        return f"On the tasks that made the choice, {value}. That figure tends to be too high."

    def lead(self, other: Comparison) -> str:
        who = "policy" if self.result.policy else "committee"
        return f"The {who} is {standing(other, ALTERNATIVES[other.name])}{self._cost('its')}.{doubt_of(other)}"

    def why_behind(self) -> str:
        """Only a limit lets a policy that falls short be shipped."""
        short = any(falls_short(other, self.result.tolerance) for other in self.comparisons)
        if not (short and self.result.verdict == "ship"):
            return ""
        latency, limit = self.comparisons[0].latency, self.result.max_latency
        is_slow = latency and limit and latency.p95 > limit
        beyond = "is slower than max_latency" if is_slow else "costs more than max_cost"
        return f"{self.yardstick.capitalize()} {beyond} allows."

    def leads(self) -> list[str]:
        """How a committee stands against each obvious choice on the held-out tasks."""
        lines = list(map(self.lead, self.comparisons))
        if any(other.name == "top-k" and not self.differs(other) for other in self.against) and len(self.names) > 1:
            lines.append("These members are also the ones that do best alone.")
        return lines

    def why_single(self) -> str:
        if self.result.rejected:
            return "The policy that the search preferred failed the check"
        return f"This is {self.yardstick}, and no other policy was clearly worth having"

    def meaning(self) -> str:
        """What a committee's figure measures, and what it assumes."""
        if self.result.policy:
            return self._tally()
        if self.result.feedback == "score":
            return (
                "The score is the mean of the best member's on each task. It assumes that something picks that answer."
            )
        if self.result.feedback == "pairwise":
            return (
                "That is the share of tasks on which some member beats or ties the toughest rival, which the paper "
                "calls theta. It takes the judge to pick the best of the members' answers, as esel serve has it do."
            )
        ceiling = " It is a ceiling: you reach it only if a checker, such as a test suite, picks the right answer."
        return "Coverage counts a task when any member solves it." + (ceiling if self.is_ceiling else "")

    def _tally(self) -> str:
        if not (reference := self.result.reference):
            return ""
        rule = f"The judge compares each reply with that of {reference}. A tie counts as half a win, so 50% is level."
        if not (tally := self.holdout and self.holdout.tally):
            return rule
        return f"{rule} The policy has {_counted(tally)}."

    def about_the_judge(self) -> list[str]:
        """How far its verdicts can be trusted."""
        lines, noise, fair = [], self.result.judge_noise, self.holdout and self.holdout.equal_length
        if noise and (count := noise.wins + noise.ties + noise.losses):
            lines.append(
                f"To show the judge’s noise, {self.result.reference} was asked {plural(count, 'task')} afresh and "
                f"judged against its own replies. It had {_counted(noise)}."
            )
        if fair and self.comparisons:
            lines.append(f"At equal length, the policy is {standing(fair, self.yardstick)}.")
        return lines

    def without_checker(self) -> str:
        if not (shipped := self.result.shipped):
            return ""
        vote = f"a vote of these members gets {span(shipped.vote)}, and " if shipped.vote else ""
        alone = f"the best single model ({shipped.best_single}) gets {span(shipped.best_single_value)}"
        checked = (
            f" With the real checker, asking them in turn gets {span(shipped.checked)}." if shipped.checked else ""
        )
        return f"Without a checker, {vote}{alone}.{checked}"

    def assurances(self) -> list[str]:
        """How sure the result is."""
        result, lines = self.result, [self._quotable()]
        if result.policy:
            for other in self.comparisons:
                how = "" if result.baseline else ", as judged on the selection tasks"
                lines.append(f"{self.yardstick.capitalize()} is {other.committee[0]}{how}. {self.lead(other)}")
            lines += filter(None, [self._tally(), *self.about_the_judge()])
            if result.cost_unit == "cost":
                lines.append("Costs are in the unit that they were given in.")
            if result.calls and self.holdout and self.holdout.latency:
                timed = "as if each model had been asked alone" if result.max_latency else "under this run’s load"
                lines.append(f"Latency was measured {timed}. Yours may differ.")
            return lines
        lines += [
            f"On those tasks, {ALTERNATIVES[other.name]} did clearly better. Consider them instead."
            for other in self.against
            if other.lead < 0 and not other.could_be_noise
        ]
        lines.append(self.meaning())
        doubtful = [member.separated is False and member.runner_up not in self.names for member in result.members]
        if (close := [str(seat) for seat, in_doubt in enumerate(doubtful, 1) if in_doubt]) and self.is_measured:
            seats = f"{'seat' if len(close) == 1 else 'seats'} {joined(close)}"
            lines.append(f"For {seats}, the outcomes do not rule out that another candidate would serve as well.")
        return [*filter(None, lines), result.guarantee.statement]

    def _quotable(self) -> str:
        if not (holdout := self.holdout):
            unchecked = "No held-out task was checked. Expect less on new tasks than on those that made the choice."
            return "" if self.result.audits else unchecked
        loose = self.is_vague or holdout.unknown > holdout.tasks / 10
        quote = "but quote the interval, not one figure" if loose else "so this is the figure to quote"
        who = "search" if self.result.rejected else "choice"  # a fallback is itself chosen by the check
        line = f"The {who} never saw the {plural(holdout.tasks, 'held-out task')}, {quote}."
        if holdout.tasks < FEW_HELD_OUT:
            line += " They are too few to tell much."
        if holdout.unknown:
            line += f" {holdout.unknown:,} of them stayed undecided, and the interval allows for either outcome."
        return line

    def spending(self) -> list[str]:
        """What the run folder had paid by the end of this selection."""
        lines = []
        if calls := self.result.calls:
            lost = f", {calls.lost:,} of them without an answer" if calls.lost else ""
            share = calls.spent / max(1, calls.grid)
            part = f"That is {share:.1%} of the {calls.grid:,} that evaluating everything takes."
            part = part if calls.spent <= calls.grid else "That includes this folder’s earlier runs, and any retries."
            lines.append(f"In all, esel has paid for {plural(calls.spent, 'call')}{lost}. {part}")
            if calls.cap is not None:
                lines.append(_cap(plural(calls.cap, "call"), f"{calls.reserve:,}" if calls.reserve else ""))
        if dollars := self.result.dollars:
            unpriced = [model.name for model in self.result.models if model.dollars is None]
            without = f", leaving out {joined(unpriced)}, for which no price was given" if unpriced else ""
            lines.append(f"The bill comes to {in_dollars(dollars.spent)}{without}.")
            if dollars.cap is not None:
                lines.append(_cap(in_dollars(dollars.cap), in_dollars(dollars.reserve) if dollars.reserve else ""))
        return lines

    def effort(self) -> str:
        result, queries = self.result, self.result.queries
        reused = (
            f", and reused {plural(result.calls.reused, 'outcome')}" if result.calls and result.calls.reused else ""
        )
        method = "Asking every candidate" if result.method == "erm" else f"The {result.method} method"
        return f"{method} took {plural(queries.distinct, 'query')} in {plural(queries.rounds, 'round')}{reused}."

    def judging(self) -> str:
        if not (judge := self.result.judge):
            return ""
        return (
            f"Of {plural(judge.comparisons, 'comparison')}, {judge.tie_rate:.1%} were ties, which count as wins. The "
            f"verdict flipped with the order of the answers in {judge.flip_rate:.1%}, and {judge.unknown_rate:.1%} "
            "had none."
        )


def doubt_of(other: Comparison) -> str:
    """To follow the sentence about a lead."""
    return " The difference could be noise." if other.could_be_noise and other.lead else ""


def _counted(tally: JudgeTally) -> str:
    losses = "1 loss" if tally.losses == 1 else f"{tally.losses:,} losses"
    return f"{plural(tally.wins, 'win')}, {plural(tally.ties, 'tie')} and {losses}"


def baseline_point(result: Result) -> Tradeoff | None:
    """On the selection tasks."""
    other = result.against_baseline
    named = other.committee if other else [result.baseline]
    singles = (each for each in result.tradeoffs if len(each.members) == 1)
    return max(singles, key=lambda each: (each.members == named, each.value), default=None)


def _cap(cap: str, reserve: str) -> str:
    return f"The budget is {cap}" + (f", with {reserve} kept in reserve for calls that fail." if reserve else ".")
