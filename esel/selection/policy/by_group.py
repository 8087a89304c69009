"""Policies that send each group of tasks its own way.

A group's few tasks always favour someone. So what a route does in a group beyond its overall accuracy is shrunk by
empirical Bayes: to nothing where the candidates differ between groups by no more than chance explains.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from esel.core.outcomes import Floats
from esel.core.policy import Policy, Route
from esel.selection.policy.proposals import single
from esel.selection.policy.sample import Option, Sample

LEAST_GAIN = 0.002  # of accuracy over all tasks, for each further member
LEAST_GAIN_IN_GROUP = 0.005  # for a group to leave the default route


class GroupRouter:
    """Owns each route's expected accuracy and cost in each group. The first routes are the single candidates."""

    def __init__(self, sample: Sample, others: Sequence[Route]) -> None:
        self._sample, self._routes = sample, [*map(single, sample.names), *others]
        columns, played = np.arange(sample.scores.shape[1]), [sample.play(route) for route in others]
        scores = np.vstack([sample.scores, *(sample.scores[each.winner, columns] for each in played)])
        overall = [*sample.accuracies, *(sample.credit[each.winner, columns].mean(dtype=np.float64) for each in played)]
        self._counts = np.bincount(sample.groups, minlength=len(sample.group_names))
        self._shares = self._counts / len(columns)
        self._costs = self._means([*sample.costs, *(each.cost for each in played)])

        beyond = scores - scores.mean(axis=0)
        beyond -= beyond.mean(axis=1, keepdims=True)
        effects, groups = self._means(list(beyond)), len(self._counts)
        within = max(1e-9, beyond.var(dtype=np.float64) - (effects**2 @ self._shares).mean())
        within *= sample.cluster_size * sample.tasks / max(1, sample.tasks - groups)
        between = max(0, (effects**2 @ self._shares).mean() - within * (groups - 1) / sample.tasks)
        effects *= between / (between + within * sample.copies / np.maximum(self._counts, 1))
        self._values = np.array(overall)[:, None] + effects - (effects @ self._shares)[:, None]

    def _means(self, rows: Sequence[Floats]) -> Floats:
        totals = [np.bincount(self._sample.groups, row, len(self._counts)) for row in rows]
        return np.asarray(np.array(totals) / np.maximum(self._counts, 1))

    def options(self, k: int, required: Sequence[str], cost_weights: Sequence[float]) -> Iterator[Option]:
        """For each weight of cost against accuracy: around one candidate, and around each of the other routes."""
        m, seen = len(self._sample.names), []
        for weight in cost_weights:
            merit = self._values - weight * self._costs
            for first in [int((merit[:m] @ self._shares).argmax()), *range(m, len(merit))]:
                choice = self._assign(merit, first, k)
                if choice not in seen and (option := self._option(*choice)):
                    seen.append(choice)
                    if set(required) <= set(option.policy.members):
                        yield option

    def values(self, policy: Policy) -> Floats:
        """What each of its routes is expected to score in each group."""
        return np.array([self._values[self._routes.index(replace(route, groups=[]))] for route in policy.routes])

    def _assign(self, merit: Floats, first: int, k: int) -> tuple[int, list[int]]:
        """The default route, and each group's. Members are added greedily, and then each is swapped for a better."""
        sample, m = self._sample, len(self._sample.names)
        fixed = [first, *(sample.rows[name] for name in self._routes[first].members)] if first >= m else []
        chosen, room = [] if fixed else [first], k - max(0, len(fixed) - 1)

        def totals(beside: list[int]) -> Floats:
            """With each single candidate added."""
            return np.asarray(np.maximum(merit[:m], merit[fixed + beside].max(axis=0, initial=-np.inf)) @ self._shares)

        while len(chosen) < room:
            if (after := totals(chosen)).max() < merit[fixed + chosen].max(axis=0) @ self._shares + LEAST_GAIN:
                break
            chosen.append(int(after.argmax()))
        for seat in range(len(chosen)):
            chosen[seat] = int(totals(chosen[:seat] + chosen[seat + 1 :]).argmax())
        usable = np.array(fixed + chosen)
        ungrouped = np.array([name is None for name in sample.group_names])
        default = usable[(merit[usable] @ (ungrouped if ungrouped.any() else self._shares)).argmax()]
        best = usable[merit[usable].argmax(axis=0)]
        leaves = merit[usable].max(axis=0) > merit[default] + LEAST_GAIN_IN_GROUP
        return int(default), np.where(leaves, best, default).tolist()

    def _option(self, default: int, places: list[int]) -> Option | None:
        groups: dict[int, list[str]] = {}
        for name, place in zip(self._sample.group_names, places, strict=True):
            if name is not None and place != default:
                groups.setdefault(place, []).append(name)
        if not groups:
            return None
        routes = [replace(self._routes[place], groups=names) for place, names in groups.items()]
        option = self._sample.option(Policy(self._routes[default], routes))
        return replace(option, accuracy=float(self._values[places, np.arange(len(places))] @ self._shares))
