"""Policies that pick a route from the request's text.

Each route's score and cost are predicted from the text, and a request takes the route with the highest score less a
weight times its cost. Every task is routed by predictions that were made without it, so what is measured here is about
what new requests will get.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from esel.core.outcomes import Flags, Floats, Indices
from esel.core.policy import Policy, Route
from esel.core.router import Router
from esel.selection.policy.proposals import Sift
from esel.selection.policy.regression import Fit, TextModel
from esel.selection.policy.sample import Credits, Option, Sample, mixed

OWN_SHARE = 0.4  # of a task's credit, what its own grade decides; the rest is its prediction
LEAST_GAIN = 0.001  # of merit over all tasks, for each further route
MOST_ROUTES, STARTS, NEAR = 6, 3, 3


class TextRouter:
    """Owns what each of some routes does on each task, and what the text predicts of that."""

    def __init__(self, sample: Sample, model: TextModel, routes: Sequence[Route], *, drawn: bool = False) -> None:
        self._sample, self._model, self._routes = sample, model, routes
        self._starts = 1 if drawn else STARTS
        self._plays, columns = list(map(sample.play, routes)), np.arange(sample.scores.shape[1])
        self._asks = np.array([[name in route.members for name in sample.names] for route in routes])
        credit = self._by_task([sample.credit[each.winner, columns] for each in self._plays])
        if not sample.signals:  # credit by agreement takes for luck the very exceptions that a router looks for
            scores = self._by_task([sample.scores[each.winner, columns] for each in self._plays])
            credit = scores + (credit - scores).mean(axis=1, keepdims=True)
        self._spent = self._by_task([each.cost for each in self._plays])
        known = np.ones(credit.shape, dtype=np.bool_)
        if sample.known is not None:
            known = np.array([sample.known[asks].all(axis=0) for asks in self._asks])
        self._scores = _predicted_scores(model, credit, known, self._asks.sum(axis=1) == 1, drawn)
        self._costs = _predicted_costs(model, self._spent, known)
        self._credit = self._scores.predicted + OWN_SHARE * known * (credit - self._scores.predicted)
        self._credit += (credit - self._credit).mean(axis=1, keepdims=True)
        self._spent = np.where(known, self._spent, self._costs.predicted)

    def _by_task(self, rows: Sequence[Floats | Credits]) -> Floats:
        return np.array([row.reshape(self._sample.copies, -1).mean(axis=0, dtype=np.float64) for row in rows])

    def options(self, k: int, required: Sequence[str], cost_weights: Sequence[float], sift: Sift) -> Iterator[Option]:
        """For each number of members, those that `sift` keeps."""
        needed = np.isin(self._sample.names, required)
        mixes: dict[tuple[int, ...], set[float]] = {}  # and the weights near those at which each was found
        for place in range(0, len(cost_weights), 2):
            for mix in self._mixes(cost_weights[place], k, needed):
                mixes.setdefault(mix, set()).update(cost_weights[max(0, place - NEAR) : place + NEAR + 1])
        found: dict[int, list[tuple[float, float, tuple[int, ...], float]]] = {}
        for mix in sorted(mixes):
            rows = np.array(mix)
            if (members := self._asks[rows].any(axis=0))[needed].all():
                for weight in sorted(mixes[mix]):
                    taken = rows[places := self._places(rows, weight)], np.arange(self._sample.tasks)
                    if np.bincount(places, minlength=len(mix)).all():
                        figures = self._credit[taken].mean(), self._spent[taken].mean()
                        found.setdefault(int(members.sum()), []).append((*figures, mix, weight))
        for same_size in found.values():
            accuracies, costs = np.array([each[:2] for each in same_size]).T
            yield from (self._option(*same_size[place]) for place in sift(accuracies, costs))

    def _places(self, rows: Indices, weight: float) -> Indices:
        return np.asarray((self._scores.predicted[rows] - weight * self._costs.predicted[rows]).argmax(axis=0))

    def _mixes(self, weight: float, k: int, needed: Flags) -> Iterator[tuple[int, ...]]:
        """From each of the best routes, others are added greedily while they have room and gain enough."""
        predicted = self._scores.predicted - weight * self._costs.predicted
        merit = self._credit - weight * self._spent
        for first in np.argsort(-merit.mean(axis=1), kind="stable")[: self._starts].tolist():
            mix, top, earned = [first], predicted[first], merit[first]
            while len(mix) < MOST_ROUTES:
                members = self._asks[mix].any(axis=0)
                gains = ((predicted > top) * (merit - earned)).mean(axis=1)
                gains[(self._asks & needed & ~members).any(axis=1)] += 1
                gains[(self._asks | members | needed).sum(axis=1) > k] = -np.inf
                if gains[best := int(gains.argmax())] < LEAST_GAIN:
                    break
                earned, top = np.where(predicted[best] > top, merit[best], earned), np.maximum(predicted[best], top)
                yield tuple(sorted(mix := [*mix, best]))

    def _option(self, accuracy: float, cost: float, mix: tuple[int, ...], weight: float) -> Option:
        """The most accurate route is the default, which a request takes if its text tells nothing."""
        rows = np.array(sorted(mix, key=lambda row: -self._credit[row].mean()))
        merits, places = self._scores.weights[rows] - weight * self._costs.weights[rows], self._places(rows, weight)
        policy = routed([self._routes[row] for row in rows], self._model, merits, places, self._sample)
        played = mixed([self._plays[row] for row in rows], np.tile(places, self._sample.copies))
        return replace(self._sample.option(policy, played), accuracy=float(accuracy), cost=float(cost))


def routed(routes: Sequence[Route], model: TextModel, merits: Floats, places: Indices, sample: Sample) -> Policy:
    """A group goes with the route that most of its tasks take, for a caller who names a group and gives no text."""
    counts = np.zeros((len(sample.group_names), len(routes)))
    np.add.at(counts, (sample.groups[: sample.tasks], places), 1)
    homes = list(zip(sample.group_names, counts.argmax(axis=1).tolist(), strict=True))
    first, *others = (
        replace(route, groups=[name for name, home in homes if home == place and name is not None])
        for place, route in enumerate(routes)
    )
    return Policy(first, by_text=others, router=Router(model.embedding, (merits - merits[0]).round(6).tolist()))


def inferring_groups(option: Option, values: Floats, sample: Sample, model: TextModel) -> Iterator[Option]:
    """A policy by group, with each request's route told from its text: always, and only where no group is named.

    `values` is what each of its routes is expected to score in each group.
    """
    policy, groups = option.policy, sample.groups[: sample.tasks]
    takes = (sample.places(policy)[: sample.tasks] == np.arange(len(policy.routes))[:, None]).astype(np.float64)
    weights, predicted = _about(model.fit(takes), takes.mean(axis=1))
    by_text = routed(policy.routes, model, weights, places := predicted.argmax(axis=0), sample)
    named = {name for route in policy.by_group for name in route.groups}
    rest = [name for name in sample.group_names if name is not None and name not in named]
    yield replace(option, policy=replace(policy, default=replace(policy.default, groups=rest), router=by_text.router))
    if len(np.unique(places)) == len(takes):
        played = mixed(list(map(sample.play, policy.routes)), np.tile(places, sample.copies))
        yield replace(sample.option(by_text, played), accuracy=float(values[places, groups].mean()))


def _predicted_scores(model: TextModel, credit: Floats, known: Flags, singles: Flags, drawn: bool) -> Fit:
    """How hard a task is for everyone is predicted apart from who is better at it, which is far harder to tell."""
    centred = credit - credit.mean(axis=1, keepdims=True)
    ease = centred[singles].mean(axis=0)
    loads = ((centred @ ease + 1e-12) / (ease @ ease + 1e-12))[:, None]
    shared, own = model.fit(ease[None]), model.fit(centred - loads * ease, known, drawn=drawn)
    return _about(Fit(*(loads * all_ + each for all_, each in zip(shared, own, strict=True))), credit.mean(axis=1))


def _predicted_costs(model: TextModel, costs: Floats, known: Flags) -> Fit:
    """A line in the text's length, and what the rest of the text adds to that."""
    lengths, counts = model.features[: costs.shape[1], 1], np.maximum(known.sum(axis=1, keepdims=True), 1)
    longer = known * (lengths - (known @ lengths)[:, None] / counts)
    slopes = np.maximum((longer * costs).sum(axis=1) / ((longer**2).sum(axis=1) + 1e-3), 0)
    weights, predicted = model.fit(costs - slopes[:, None] * lengths, known)
    weights[:, 1] += slopes
    return _about(Fit(weights, predicted + slopes[:, None] * lengths), costs.mean(axis=1))


def _about(fit: Fit, means: Floats) -> Fit:
    """Shifted to have these means."""
    shifts = means - fit.predicted.mean(axis=1)
    fit.weights[:, 0] += shifts
    return Fit(fit.weights, fit.predicted + shifts[:, None])
