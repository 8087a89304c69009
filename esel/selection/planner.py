"""What a selection may plan to spend, in whichever unit its budget has.

Selectors count calls, so the planner tells them how many the rest of the budget should buy. It does no I/O, and nothing
here depends on the order in which replies arrive, so it decides the same on a replay. The hard cap is `SpendingCap`'s.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from esel.core.calls import Answer, Query, Response
from esel.core.outcomes import Floats, Indices
from esel.selection.feedback.conditions import Conditions
from esel.selection.problem import Problem

ASSUMED_OVERHEAD = 3  # of loading and idle time on GPUs, until it has been measured
# Calls in flight are taken to cost up to MARGIN times the mean so far, or less where few of them go out together.
MARGIN, OVERLAPPING_MARGIN = 3, 1.25
# A plan is made again if calls turn out to cost MISPRICED times more or less while the share FRESH of its budget is
# left. It is also made again if it ends with the share UNDERSPENT left.
MISPRICED, FRESH, UNDERSPENT = 1.5, 0.6, 0.2
MOST_FOR_LOADING = 0.8  # of what is left; loads may be quicker than was assumed
SPARE_FOR_CHOICE = 0.04  # of the check's share, which lost calls may take before they change a choice under `rounds`
SPARE_IN_CHECK = 0.08  # and which they may take during the check
AT_RISK, LEAST_AT_RISK = 0.5, 0.02  # in flight at once: of what can be spared, and of the check's share in any case
MEMBERS_PRICE = 8  # in a challenge a call to one counts as this many, so that the budget goes to the challengers


class CallCosts:
    """What calls cost, in a budget's unit. Under a count each costs 1, and other units override that.

    A row is a candidate's number, or None for a verdict.
    """

    exact = True  # so a batch that fits the count of calls fits the budget
    charges_time = False  # so that a round costs more than its calls

    def amount(self, response: Response) -> int:
        return 1

    def observe(self, row: int | None, response: Response, *, paid: bool) -> None:
        """Learn from a call that a query used, whether or not that query `paid` for it."""

    def observe_round(self, time_cost: int, gpu_seconds_per_call: Mapping[str, float]) -> None:
        """Learn from what the journal says of a round."""

    def observe_models(self, conditions: Conditions) -> None:
        """Learn from what the journal says of the models, under `schedule: async`."""

    def loading(self) -> tuple[float, float]:
        """What the choice must yet spend before every model has answered, and what the check may spend on loading."""
        return 0, 0

    def beside_stragglers(self, share: float) -> float:
        """What the check needs to do as much as this share would buy if no call were slow."""
        return share

    def mean(self, row: int | None, *, with_gpus: bool = True) -> float:
        return 1

    def typical(self, mix: Floats) -> float:
        """The mean cost of a call, when each candidate has this share of the answers."""
        return 1

    def worst(self, row: int | None, column: int | None = None) -> int:
        """On this task, or else on one that is longer than most."""
        return 1

    def for_check(self, calls: int, rows: Sequence[int | None], spent: float) -> float:
        """The most that a held-out check of so many calls can need."""
        return math.ceil(calls * max(map(self.mean, rows)) * self.overhead(spent))

    def is_untried(self, row: int | None) -> bool:
        """Whether its cost is still a guess."""
        return False

    def overhead(self, spent: float) -> float:
        """How many times more has been spent than the calls alone cost."""
        return 1


class BudgetPlanner:
    """Owns what is left of a selection's budget, and the part of it that is kept for the held-out check."""

    def __init__(
        self, problem: Problem, planned: float, costs: CallCosts, least_for_check: float | None = 0, reserve: int = 0
    ) -> None:
        """`planned` is infinite without a cap. `least_for_check` is None where the check is free.

        The cap's `reserve` is beside what is planned.
        """
        self._problem, self.costs, self._least_for_check = problem, costs, least_for_check
        self._planned = self._left = planned
        self._reserve, self._cap_remaining = reserve, planned + reserve
        self._on_answers = 0
        # When the check began: what had been spent on answers, plus what it needed; and plus all that the cap had left.
        self._needed = self._intact = 0.0
        self._even = np.full(len(problem.candidates), 1 / len(problem.candidates))
        self._mix = self._even  # each candidate's likely share of the coming calls
        self._rows: list[int | None] = [*range(len(problem.candidates)), None]
        self._for_check = 0.0
        self._not_for_check = 0.0  # once it has begun
        self.kept = 0.0  # from the present phase
        self._checking = False
        self._price = self._assumed = 0.0
        self.replan()

    # What the session reports

    def pay(self, row: int | None, response: Response, *, first: bool) -> None:
        """Queries share calls, and the `first` to use one pays."""
        self._left -= (amount := first * self.costs.amount(response))
        self._on_answers += amount * isinstance(response, Answer)
        self.costs.observe(row, response, paid=first)

    def end_round(self, rows: Indices, remaining: int | None, time_cost: int, rates: Mapping[str, float]) -> None:
        """`rows` were asked. What the cap has `remaining` is less than planned if many calls were lost."""
        if len(rows) and not (self._checking or self._problem.pairwise):
            self._mix = np.bincount(rows, minlength=len(self._mix)) / len(rows)
        self._cap_remaining = math.inf if remaining is None else remaining
        self._left -= time_cost * self.costs.charges_time
        self._take_losses()
        self.costs.observe_round(time_cost, rates)

    def _take_losses(self) -> None:
        remaining, is_timed = self._cap_remaining, self._problem.time_cap is not None
        if self._checking or is_timed or self.kept <= self._headroom():
            lost = max(0, self._left - (remaining - is_timed * self._reserve))
            self._left, self._not_for_check = self._left - lost, max(0, self._not_for_check - lost)
        elif self._problem.is_async or self._left > remaining + self.kept - self.floor():
            # The choice bears it all, so that the check has the reserve for its own losses.
            self._left = min(self._left, remaining - self._reserve)

    def floor(self) -> float:
        """What the cap must keep from the present phase, however many of its calls are lost."""
        if self._checking or math.isinf(self._left) or self._planned < self.kept:
            return 0
        return self.kept - SPARE_FOR_CHOICE * (self.kept - self._headroom())

    def at_risk(self, intact: float) -> float | None:
        """In the check, the most that may be in flight. `intact` is what the cap has left or has spent on answers."""
        if not self._checking or math.isinf(self._planned) or self._problem.time_cap is not None:
            return None
        return max(LEAST_AT_RISK * self._for_check, AT_RISK * (min(intact, self._intact) - self._needed))

    def admits(self, queries: Iterable[Query], count: int, *, overlapping: bool) -> int:
        """How many of these `count` queries, from the first, can be in flight together."""
        if self.costs.exact:
            return count
        costs, admitted, committed = self.costs, 0, 0.0
        likely = {row: costs.mean(row, with_gpus=False) for row in self._rows}
        for query in queries:
            calls = self._calls_of(query)
            worst = sum(costs.worst(row, query.column) for row in calls)
            expected = min(worst, sum(likely[row] for row in calls))
            # What is kept may serve as headroom for a worst case. It is spent only to learn a model's cost.
            trial = not admitted and any(map(costs.is_untried, calls))
            if worst and committed + max(worst, 0 if trial else expected + self.kept) > self._left:
                break
            committed += min(worst, (OVERLAPPING_MARGIN if overlapping else MARGIN) * expected or worst)
            admitted += 1
        return admitted

    def is_too_long(self, query: Query) -> bool:
        """Whether its task is too long for what is left, which would still pay for the same query on another."""
        costs, calls = self.costs, self._calls_of(query)
        expected = self.kept + sum(costs.mean(row, with_gpus=False) for row in calls)
        usual = max(sum(map(costs.worst, calls)), expected)
        return sum(costs.worst(row, query.column) for row in calls) > self._left >= usual

    def _calls_of(self, query: Query) -> list[int | None]:
        each = self._problem.calls_per_query
        rival = self._problem.candidates.index(self._problem.reference) if self._problem.reference else query.rival
        rows = list(dict.fromkeys(row for row in (query.row, rival) if row is not None)) * each.answer
        return [*rows, *[None] * each.verdict]

    # What the selection asks

    def calls(self) -> float:
        """How many more the present phase can make."""
        if not self._price or math.isinf(self._left):
            return math.inf
        trial = self._problem.calls_per_query.of_task(2, 1) * any(map(self.costs.is_untried, self._rows))
        room = self._left - self.kept
        if not self._checking:
            room -= min(self.costs.loading()[0], MOST_FOR_LOADING * room)
        return max(trial, math.floor(room / self._price + 1e-9))

    def relative_prices(self) -> Floats | None:
        """Each candidate's price, against that of the calls that `calls` counts."""
        problem, prices = self._problem, self._dollar_prices()
        if not (problem.challenge and problem.settings.budget) or problem.pairwise or self._checking:
            return prices
        dearer = np.where(np.isin(problem.candidates, problem.challenge.challengers), 1.0, MEMBERS_PRICE)
        return dearer if prices is None else dearer * prices

    def _dollar_prices(self) -> Floats | None:
        if self._problem.dollar_cap is None or self._problem.pairwise or not self._price:
            return None
        each, verdict = self._problem.calls_per_query, self.costs.mean(None)
        cells = np.array([self.costs.mean(row) + each.verdict * verdict for row in self._rows[:-1]])
        return np.asarray(cells / (self._price * each.of_task(1, 1)))

    def check_calls(self) -> float:
        """About how many the held-out check will be able to make."""
        price = self._price * min(ASSUMED_OVERHEAD, self._overhead())
        return (self.kept - self._headroom()) // price if price else math.inf

    @property
    def only_checks(self) -> bool:
        return self.kept >= self._planned > 0

    def reprice(self) -> None:
        costs, headroom = self.costs, self._headroom()
        self._price = costs.typical(self._mix) or costs.typical(self._even)  # the last round's may all have been free
        if self._checking:
            self._price *= self._overhead()
            self.kept = max(headroom, self._not_for_check)
            return
        needed = costs.for_check(self._problem.holdout_calls, self._rows, self._planned - self._left)
        share = self._share_for_check(max(0, self._planned - headroom))
        if share and (load := costs.loading()[1]):
            share = max(share, min(load + share / 2, self._planned / 2))
        if share and math.isfinite(share):
            share = max(share, min(costs.beside_stragglers(share), self._planned / 2))
        self._for_check = min(share, needed) if costs.exact and math.isfinite(self._planned) else share
        self.kept = headroom + min(share, needed)

    def _share_for_check(self, usable: float) -> float:
        settings = self._problem.settings
        if self._least_for_check is None or not settings.holdout:
            return 0
        if math.isinf(usable):
            return math.inf if settings.holdout_budget.is_share else settings.holdout_budget.of(0)
        return min(usable, max(self._least_for_check, settings.holdout_budget.of(int(usable))))

    def replan(self) -> None:
        self._assumed = self.costs.typical(self._even)
        self.reprice()

    def should_replan(self) -> bool:
        """Whether the plan under way rests on a price that has proved far out, while most of the budget is left."""
        if self.costs.exact:
            return False
        low, high = sorted([self._assumed, self.costs.typical(self._even)])
        return high > MISPRICED * low and self._has_left(FRESH)

    def is_underspent(self) -> bool:
        """Whether a plan that has ended overrated what calls cost."""
        return not self.costs.exact and self._has_left(UNDERSPENT)

    def _has_left(self, share: float) -> bool:
        return self._left - self.kept > share * (self._planned - self.kept)

    def begin_check(self, rows: Sequence[int]) -> None:
        """These candidates will be asked in it."""
        usable = self._cap_remaining - self._reserve * (self._problem.time_cap is not None)
        self._checking, self._left = True, min(max(self._left, min(self.kept, self._planned)), usable)
        if math.isinf(self._left):
            self._left = self._for_check
        elif self._left > self._for_check:
            self._not_for_check = self._left - self._for_check
        needed = min(self._left, self.kept)
        self._needed = self._on_answers + (1 - SPARE_IN_CHECK) * needed
        self._intact = self._on_answers + self._cap_remaining
        self._mix = np.bincount(rows, minlength=len(self._mix)) / len(rows)
        self.reprice()

    def _overhead(self) -> float:
        return self.costs.overhead(self._planned - self._left)

    def _headroom(self) -> int:
        """What can never be spent: the last query must fit with its worst case, and gives most of that back."""
        if self.costs.exact:
            return 0
        each = self._problem.calls_per_query

        def refund(row: int | None) -> float:
            return max(0, self.costs.worst(row) - self.costs.mean(row, with_gpus=False))

        rows = np.flatnonzero(self._mix).tolist() if self._checking else range(len(self._mix))
        answers = each.answer * (1 + (self._problem.pairwise or bool(self._problem.reference)))
        on_answers = answers * max(map(refund, rows)) if answers else 0
        return math.floor(on_answers + (each.verdict * refund(None) if each.verdict else 0))
