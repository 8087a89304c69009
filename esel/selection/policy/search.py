"""Chooses a policy from a complete sample: the most accurate, or the cheapest that is accurate enough.

Anything but a single candidate is charged for its size and for the doubt about its lead, so one model is the answer
unless the tasks show that more are worth having.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from esel.core.policy import Policy, Route
from esel.selection.policy import proposals
from esel.selection.policy.by_group import GroupRouter
from esel.selection.policy.sample import FULL_CREDIT, Option, Sample

ERRORS_FOR_ACCURACY, ERRORS_FOR_COST, ERRORS_FOR_GROUPS = 0.3, 0.2, 1  # standard errors taken off a policy's lead
LEAST_SIGNED_GAIN = 0.02
MEMBER_CHARGE = 0.0003  # of accuracy, for each member after the first
NEARLY_CHEAPEST = 1.3  # a policy may cost this many times the cheapest that would do,
COST_CHARGE = 0.02  # if it gains this much accuracy for each time that cost
CASCADES = 24  # of three members, that are measured exactly
BEAM, LONGEST_CASCADE = 4, 6
COST_WEIGHTS = (0.01, 0.03, 0.1, 0.3, 1)  # accuracy given up to save the best single candidate's cost
ROUNDING = 1e-9


@dataclass(frozen=True)
class Goal:
    k: int
    tolerance: float | None = None  # None asks for the most accurate
    max_cost: float = math.inf
    required: Sequence[str] = ()
    can_vote: bool = True  # the ballots are real answers
    negative_weights: bool = False


@dataclass(frozen=True)
class Found:
    chosen: Option
    best_single: Option
    options: list[Option]  # all that were measured


def find_policy(sample: Sample, goal: Goal, *, quick: bool = False) -> Found:
    """`quick` measures only what could be chosen, and nothing of the kinds that take long."""
    return _Search(sample, goal, quick).run()


class _Search:
    """Owns the options measured so far."""

    def __init__(self, sample: Sample, goal: Goal, quick: bool) -> None:
        self._sample, self._goal, self._quick = sample, goal, quick
        required = [sample.rows[name] for name in goal.required]
        rows = proposals.shortlist(sample, required, max(proposals.SHORTLIST, goal.k))
        self._pool = sample.of(rows)
        self._required = [self._pool.rows[name] for name in goal.required]
        best = int(np.lexsort((sample.mean_costs, -sample.right.sum(axis=1)))[0])
        self._best = sample.option(Policy(proposals.single(sample.names[best])))
        self._floor = _best_accuracy(sample) - (goal.tolerance or 0) - ROUNDING
        self._options: dict[str, Option] = {}

    def run(self) -> Found:
        sample, goal, pool = self._sample, self._goal, self._pool
        singles = proposals.frontier(sample.accuracies, sample.mean_costs) if self._quick else sample.ranking
        self._measure(map(proposals.single, [*self._best.policy.members, *(sample.names[row] for row in singles)]))
        if goal.required:
            self._measure([Policy.vote(goal.required).default])
        several = goal.k > 1 and len(pool.names) > 1
        if several and goal.can_vote:
            self._measure(proposals.fallbacks(pool) if not self._quick else ())
            if goal.tolerance is None or not self._quick:
                self._add_votes(range(len(pool.names)))
            if goal.tolerance is None and goal.negative_weights and not self._quick:
                self._add_signed_votes()
        saves = goal.tolerance is not None or self._choose(math.inf).cost > goal.max_cost
        if saves and goal.can_vote and min(goal.k, len(pool.names)) >= 3:
            self._add_cascades()
            if goal.k > 3 and not self._quick:
                self._add_longer_cascades()
                self._add_cheaper_votes()
        if several and len(sample.group_names) > 1:
            self._add_groups(saves)
        return Found(self._choose(goal.max_cost), self._best, list(self._options.values()))

    def _measure(self, routes: Iterable[Route]) -> list[Option]:
        options = []
        for route in routes:
            if (key := repr(route)) not in self._options:
                self._options[key] = self._sample.option(Policy(route))
            options.append(self._options[key])
        return options

    def _add_votes(self, rows: Iterable[int]) -> list[Route]:
        pool, added = self._pool, []
        voters = proposals.voters(pool, list(rows), self._goal.k, self._required)
        for vote in proposals.votes(pool, voters, self._required):
            orders = [pool.option(Policy(route)) for route in (vote, proposals.cheap_first(pool, vote))]
            added.append(min(orders, key=lambda option: option.cost).policy.default)
            if self._quick:
                break
        self._measure(added)
        return added

    def _add_signed_votes(self) -> None:
        """They rest on how the tasks were picked, so they count only where they are far ahead of any other policy."""
        pool, other = self._pool, self._choose(math.inf)
        voters = proposals.voters(pool, range(len(pool.names)), self._goal.k, self._required)
        for vote in proposals.signed_votes(pool, voters, self._required):
            option = pool.option(Policy(vote))
            if option.accuracy - other.accuracy > max(LEAST_SIGNED_GAIN, option.error):
                self._measure([vote])

    def _add_cheaper_votes(self) -> None:
        costs = self._pool.mean_costs
        for limit in np.unique(np.quantile(costs, [0.2, 0.4, 0.6, 0.8, 1], method="higher")):
            for vote in self._add_votes(np.flatnonzero(costs <= limit).tolist())[:2]:
                if len(vote.members) > 2:
                    self._measure(proposals.stopping_early(proposals.cheap_first(self._pool, vote)))

    def _add_cascades(self) -> None:
        goal, pool = self._goal, self._pool
        rows, accuracies, costs = proposals.cascades_of_three(pool, self._required)
        best = proposals.frontier(accuracies, costs)
        within = costs <= goal.max_cost
        if goal.tolerance is not None and (enough := np.flatnonzero(within & (accuracies >= self._floor))).size:
            nearest = enough[np.argsort(costs[enough], kind="stable")]
            best = best[np.argsort(accuracies[best] < self._floor, kind="stable")]
        else:
            nearest = np.flatnonzero(within)[np.argsort(-accuracies[within], kind="stable")]
            best = best[np.argsort(np.abs(costs[best] - min(goal.max_cost, costs.max(initial=0))), kind="stable")]
        places = [*nearest[:1], *best[:3]] if self._quick else [*nearest[:CASCADES], *best[: 2 * CASCADES]]
        self._measure(proposals.cascade([pool.names[row] for row in rows[place]]) for place in places)

    def _add_longer_cascades(self) -> None:
        """A beam search, from the cascades on either side of the one that would be chosen."""
        pool, chosen = self._pool, self._choose(self._goal.max_cost)
        others = [pool.names[row] for row in proposals.shortlist(pool, self._required, 12)]
        beam = [each for each in self._options.values() if each.size == 3 and each.policy.default.leads]
        for _ in range(3, min(self._goal.k, LONGEST_CASCADE)):
            beam = sorted(efficient(beam), key=lambda option: abs(option.cost - chosen.cost))[:BEAM]
            beam = self._measure(new for old in beam for new in proposals.longer_cascades(old.policy.default, others))

    def _add_groups(self, saves: bool) -> None:
        goal, chosen = self._goal, self._choose(self._goal.max_cost)
        router = GroupRouter(self._sample, [chosen.policy.default] if chosen.size > 1 else [])
        weights = [0.0, *(weight / self._best.cost for weight in COST_WEIGHTS if saves and self._best.cost)]
        self._options |= {repr(each.policy): each for each in router.options(goal.k, goal.required, weights)}

    def _cautious(self, option: Option) -> float:
        errors = ERRORS_FOR_ACCURACY if self._goal.tolerance is None else ERRORS_FOR_COST
        errors = ERRORS_FOR_GROUPS if option.policy.by_group else errors
        return option.accuracy - errors * option.error - MEMBER_CHARGE * (option.size - 1)

    def _choose(self, max_cost: float) -> Option:
        goal = self._goal
        options = [each for each in self._options.values() if set(goal.required) <= set(each.policy.members)]
        if not (allowed := [each for each in options if each.cost <= max_cost * (1 + ROUNDING)]):
            return min(options, key=lambda each: (each.cost, -each.accuracy))
        if goal.tolerance is not None and (enough := list(filter(self._is_enough, allowed))):
            least = min(each.cost for each in enough)
            return max(
                (each for each in enough if each.cost <= NEARLY_CHEAPEST * least),
                key=lambda each: (self._cautious(each) - COST_CHARGE * each.cost / (least or 1), -each.calls),
            )
        best = max(allowed, key=lambda each: (self._cautious(each), -each.cost))
        return self._best if best.size == 1 and self._best in allowed else best

    def _is_enough(self, option: Option) -> bool:
        """Both as it was measured, and as it is expected to do."""
        measured = option.measured >= self._best.measured - (self._goal.tolerance or 0) - ROUNDING
        return measured and (self._cautious(option) >= self._floor or option == self._best)


def _best_accuracy(sample: Sample) -> float:
    """Where cells were filled in, another candidate than the likeliest may be the best. Half of that doubt counts."""
    best_of_each = sample.credit.reshape(len(sample.names), sample.copies, -1).mean(axis=2).max(axis=0) / FULL_CREDIT
    return float(best_of_each.mean() + sample.accuracies.max()) / 2


def efficient(options: Sequence[Option]) -> list[Option]:
    """Those that no other beats on both accuracy and cost, the cheapest first."""
    accuracies, costs = np.array([each.accuracy for each in options]), np.array([each.cost for each in options])
    return [options[place] for place in proposals.frontier(accuracies, costs).tolist()]
