"""Chooses a policy from a complete sample: the most accurate, or the cheapest that is accurate enough.

Anything but a single candidate is charged for its size and for the doubt about its lead, so one model is the answer
unless the tasks show that more are worth having.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from esel.core.outcomes import Floats, Indices
from esel.core.policy import Policy, Route
from esel.selection.policy import proposals
from esel.selection.policy.by_group import GroupRouter
from esel.selection.policy.by_text import TextRouter, inferring_groups
from esel.selection.policy.cascades import CascadeFinder
from esel.selection.policy.regression import TextModel
from esel.selection.policy.sample import Option, Sample

NAMING_CHARGE = 0.01  # of accuracy, for needing a request to name its group where its text could be read instead
LEAST_SIGNED_GAIN = 0.02
MEMBER_CHARGE = 0.0003  # of accuracy, for each member after the first
REPEAT_CHARGE = 0.001  # and for each further route that one of them is in
COST_CHARGE = 0.02  # of accuracy, for each time the cost of the cheapest policy that would do
ERRORS_FOR_GROUPS, ERRORS_WITH_GAPS = 1, 0.4
CASCADES = 24  # of three members, that are measured exactly
BEAM, LONGEST_CASCADE = 4, 6
COST_WEIGHTS = (0.01, 0.03, 0.1, 0.3, 1)  # accuracy given up to save the best single candidate's cost
TEXT_WEIGHTS = 0.002 * 2 ** (np.arange(27) / 2)  # the same, for a router
ROUTED_SETS = 3  # of members, among whose cascades a router picks
ROUNDING = 1e-9


class Wariness(NamedTuple):
    for_accuracy: float  # the standard errors that are taken off a policy's lead, under each objective
    for_cost: float
    dearer: float  # a policy may cost this many times the cheapest that would do,
    trifle: float  # and this share of the baseline's cost besides


# Votes come in a few sizes, so the next may be much safer for a little more. Thresholds and routers come in all sizes.
WITH_VOTES, WITH_THRESHOLDS = Wariness(0.3, 0.2, 1.3, 0), Wariness(1, 0.1, 1.05, 0.01)


@dataclass(frozen=True)
class Goal:
    k: int
    tolerance: float | None = None  # None asks for the most accurate
    max_cost: float = math.inf
    required: Sequence[str] = ()
    can_vote: bool = True  # the ballots are real answers
    negative_weights: bool = False
    max_seconds: float = math.inf

    def allows(self, option: Option) -> bool:
        return option.cost <= self.max_cost * (1 + ROUNDING) and option.seconds <= self.max_seconds


@dataclass(frozen=True)
class Found:
    chosen: Option
    baseline: Option  # the user's, or else the best single candidate
    options: list[Option]  # all that were measured


def find_policy(sample: Sample, goal: Goal, text: TextModel | None = None, *, quick: bool = False) -> Found:
    """`quick` measures only what could be chosen, and nothing of the kinds that take long."""
    return _Search(sample, goal, text, quick).run()


class _Search:
    """Owns the options measured so far, and the pool of candidates from which more are being proposed."""

    def __init__(self, sample: Sample, goal: Goal, text: TextModel | None, quick: bool) -> None:
        self._sample, self._goal, self._text, self._quick = sample, goal, text, quick
        best = sample.names[int(np.lexsort((sample.mean_costs, -sample.scores.sum(axis=1, dtype=np.float64)))[0])]
        self._best = sample.option(Policy(proposals.single(sample.baseline or best)))
        level = self._best.accuracy if sample.baseline else _best_accuracy(sample)
        self._floor = level - (goal.tolerance or 0) - ROUNDING
        self._options: dict[object, Option] = {}

    def run(self) -> Found:
        sample, goal = self._sample, self._goal
        limited = math.isfinite(goal.max_seconds)
        singles = proposals.frontier(sample.accuracies, sample.mean_costs) if self._quick else sample.ranking
        names = [sample.names[row] for row in (sample.ranking if limited else singles)]
        alone = self._measure(map(proposals.single, [*self._best.policy.members, *names]))
        if goal.required:
            self._measure([Policy.vote(goal.required).default])
        self._propose(sample)
        if limited:  # proposals follow accuracy and cost, so the quick candidates need a search of their own
            quick = {each.policy.members[0] for each in alone if each.seconds <= goal.max_seconds}
            if 1 < len(rows := np.flatnonzero(np.isin(sample.names, [*quick, *goal.required]))) < len(sample.names):
                self._propose(sample.of(rows))
        return Found(self._choose(goal), self._best, list(self._options.values()))

    def _propose(self, among: Sample) -> None:
        goal = self._goal
        if min(goal.k, len(among.names)) < 2:
            return
        required = [among.rows[name] for name in goal.required]
        pool = self._pool = among.of(proposals.shortlist(among, required, max(proposals.SHORTLIST, goal.k)))
        self._required = [pool.rows[name] for name in goal.required]
        if goal.can_vote:
            self._measure(proposals.fallbacks(pool) if not self._quick else ())
            if goal.tolerance is None or not self._quick:
                self._add_votes(range(len(pool.names)))
            if goal.tolerance is None and goal.negative_weights and not self._quick:
                self._add_signed_votes()
        if pool.signals:
            self._add_signal_cascades()
        saves = goal.tolerance is not None or self._choose(replace(goal, max_cost=math.inf)).cost > goal.max_cost
        if saves and goal.can_vote and min(goal.k, len(pool.names)) >= 3:
            self._add_cascades()
            if goal.k > 3 and not self._quick:
                self._add_longer_cascades()
                self._add_cheaper_votes()
        if len(among.group_names) > 1:
            self._add_groups(among, saves)
        if self._text:
            self._add_routers(self._text, saves)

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
        pool, other = self._pool, self._choose(replace(self._goal, max_cost=math.inf))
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
        pool, chosen = self._pool, self._choose(self._goal)
        others = [pool.names[row] for row in proposals.shortlist(pool, self._required, 12)]
        beam = [each for each in self._options.values() if each.size == 3 and each.policy.default.leads]
        beam = [each for each in beam if len(each.policy.routes) == 1]
        for _ in range(3, min(self._goal.k, LONGEST_CASCADE)):
            beam = sorted(efficient(beam), key=lambda option: abs(option.cost - chosen.cost))[:BEAM]
            beam = self._measure(new for old in beam for new in proposals.longer_cascades(old.policy.default, others))

    def _add_signal_cascades(self) -> None:
        finder, goal = CascadeFinder(self._pool, self._required), self._goal
        rough = finder.chains(goal.k)
        if self._quick and rough:
            places = self._sift(*np.array([(each.accuracy, each.cost) for each in rough]).T)
            rough = [rough[place] for place in places]
        measured = self._measure(each.policy.default for each in rough)
        if goal.tolerance is None or not self._quick:
            self._measure(finder.panels(goal.k, stopping=not self._quick))
        if not self._quick:
            self._measure(finder.with_surest(each.policy.default) for each in efficient(measured))

    def _add_groups(self, among: Sample, saves: bool) -> None:
        goal, chosen = self._goal, self._choose(self._goal)
        mixes = chosen.size > 1 and len(chosen.policy.routes) == 1 and set(chosen.policy.members) <= set(among.names)
        router = GroupRouter(among, [chosen.policy.default] if mixes else [])
        weights = [0.0, *(weight / self._best.cost for weight in COST_WEIGHTS if saves and self._best.cost)]
        for option in router.options(goal.k, goal.required, weights):
            if self._text and not self._quick:
                self._keep(inferring_groups(option, router.values(option.policy), self._sample, self._text))
            else:
                self._keep([option])

    def _add_routers(self, text: TextModel, saves: bool) -> None:
        """Among the single candidates, and then also among the cascades of the members that have done best."""
        goal, pool = self._goal, self._pool
        weights = [0.0, *(TEXT_WEIGHTS / self._best.cost if saves and self._best.cost else ())]
        weights, routes = weights[:: 2 if self._quick else 1], list(map(proposals.single, pool.names))
        router = TextRouter(self._sample, text, routes, drawn=self._quick)
        self._keep(router.options(goal.k, goal.required, weights, self._sift))
        if pool.signals and not self._quick:
            cost = self._choose(goal).cost
            nearest = sorted(efficient(list(self._options.values())), key=lambda each: abs(each.cost - cost))
            sets = dict.fromkeys(frozenset(each.policy.members) for each in nearest if each.size > 1)
            for members in [each for each in sets if each <= set(pool.names)][:ROUTED_SETS]:
                finder = CascadeFinder(pool.of(np.flatnonzero(np.isin(pool.names, list(members)))), ())
                chains = efficient([*finder.chains(goal.k), *self._measure(finder.panels(goal.k))])
                routes += [each.policy.default for each in chains if each.policy.default not in routes]
            self._keep(TextRouter(self._sample, text, routes).options(goal.k, goal.required, weights, self._sift))

    def _sift(self, accuracies: Floats, costs: Floats) -> Indices:
        """Those that no other beats on both counts; or in a quick search, the two of them that could be chosen."""
        best, goal = proposals.frontier(accuracies, costs), self._goal
        if not self._quick:
            return best
        best = best[costs[best] <= goal.max_cost]
        enough = best[accuracies[best] >= self._floor] if goal.tolerance is not None else best[:0]
        return enough[:2] if len(enough) else best[-2:]

    def _keep(self, options: Iterable[Option]) -> None:
        self._options |= {(repr(each.policy.routes), bool(each.policy.by_text), each.cost): each for each in options}

    def _cautious(self, option: Option) -> float:
        policy, caution = option.policy, _caution(option)
        errors = caution.for_accuracy if self._goal.tolerance is None else caution.for_cost
        errors = max(errors, ERRORS_WITH_GAPS) if caution is WITH_THRESHOLDS and self._sample.copies > 1 else errors
        errors = ERRORS_FOR_GROUPS if policy.by_group else errors
        charge = MEMBER_CHARGE * (option.size - 1) + (NAMING_CHARGE if policy.by_group and policy.router else 0)
        charge += REPEAT_CHARGE * (sum(len(route.members) for route in policy.routes) - option.size)
        return option.accuracy - errors * option.error - charge

    def _choose(self, goal: Goal) -> Option:
        options = [each for each in self._options.values() if set(goal.required) <= set(each.policy.members)]
        if not (allowed := list(filter(goal.allows, options))):
            in_time = [each for each in options if each.seconds <= goal.max_seconds]
            return min(in_time or options, key=lambda each: (0 if in_time else each.seconds, each.cost, -each.accuracy))
        if goal.tolerance is not None and (enough := list(filter(self._is_enough, allowed))):
            caution = _caution(cheapest := min(enough, key=lambda each: each.cost))
            least = cheapest.cost + caution.trifle * self._best.cost
            return max(
                (each for each in enough if each.cost <= caution.dearer * least),
                key=lambda each: (self._cautious(each) - COST_CHARGE * each.cost / (least or 1), -each.calls),
            )
        best = max(allowed, key=lambda each: (self._cautious(each), -each.cost))
        keeps = best.size == 1 and self._best in allowed and not self._sample.baseline
        return self._best if keeps else best

    def _is_enough(self, option: Option) -> bool:
        """Both as it was measured, and as it is expected to do."""
        measured = option.measured >= self._best.measured - (self._goal.tolerance or 0) - ROUNDING
        return measured and (self._cautious(option) >= self._floor or option == self._best)


def _caution(option: Option) -> Wariness:
    return WITH_THRESHOLDS if option.policy.by_text or option.policy.needs_signal else WITH_VOTES


def _best_accuracy(sample: Sample) -> float:
    """Where cells were filled in, another candidate than the likeliest may be the best. Half of that doubt counts."""
    means = sample.credit.reshape(len(sample.names), sample.copies, -1).mean(axis=2, dtype=np.float64)
    return float(means.max(axis=0).mean() + sample.accuracies.max()) / 2


def efficient(options: Sequence[Option]) -> list[Option]:
    """Those that no other beats on both accuracy and cost, the cheapest first."""
    accuracies, costs = np.array([each.accuracy for each in options]), np.array([each.cost for each in options])
    return [options[place] for place in proposals.frontier(accuracies, costs).tolist()]
