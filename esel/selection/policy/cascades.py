"""The cascades on a signal that are worth measuring."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from esel.core.outcomes import Floats
from esel.core.policy import Policy, Route, Scale
from esel.selection.policy.calibration import scales_of
from esel.selection.policy.proposals import frontier
from esel.selection.policy.sample import Credits, Option, Sample

QUANTILES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)  # of a member's signals, at which it may stop
COST_STEP = 1.12  # the best cascade is kept for each such step in cost,
MOST_ACCURATE = 8  # and so many of the most accurate
LONGEST = 6


class _Chain(NamedTuple):
    rows: tuple[int, ...]
    stops: tuple[float, ...]
    credit: Credits  # for each task
    cost: Credits


class CascadeFinder:
    """Owns each place at which a cascade could stop: a member, and a threshold on its signal."""

    def __init__(self, sample: Sample, required: Sequence[int]) -> None:
        assert sample.signals
        self._sample, self._required = sample, set(required)
        self._replied = sample.signals.replied
        self._signals = signals = np.where(self._replied, sample.signals.values, np.nan)
        self._gates = [(row, stop) for row, own in enumerate(signals) for stop in _thresholds(own)]
        self._rows = np.array([row for row, _ in self._gates], dtype=np.intp)
        self._goes_on = np.zeros((len(self._gates), signals.shape[1]), dtype=np.float32)
        self._kept = np.zeros(len(self._gates))  # the credit of the replies that end a cascade there
        for gate, (row, stop) in enumerate(self._gates):
            self._goes_on[gate] = ~(stops := signals[row] >= stop)
            self._kept[gate] = sample.credit[row] @ stops
        self._costs = (sample.costs + sample.signals.costs * self._replied).astype(np.float32)

    @cached_property
    def _scales(self) -> list[Scale]:
        return scales_of(self._sample)

    def chains(self, k: int) -> list[Option]:
        """In which the last member decides, roughly measured. They grow from the end, which nothing before changes."""
        sample, found = self._sample, []
        tails = [_Chain((row,), (), own, sample.costs[row].astype(np.float32)) for row, own in enumerate(sample.credit)]
        for _ in range(1, min(k, LONGEST) if self._gates else 0):
            if not (tails := self._longer(tails)):
                break
            for rows, stops, credit, cost in tails:
                route = Route([sample.names[row] for row in rows], kind="cascade", stops=list(stops))
                found.append(Option(Policy(route), mean := float(credit.mean()), mean, 0, float(cost.mean()), 0))
        return found

    def _longer(self, tails: list[_Chain]) -> list[_Chain]:
        sample, rows, n = self._sample, self._rows, self._goes_on.shape[1]
        accuracies = (self._kept[:, None] + self._goes_on @ np.array([tail.credit for tail in tails]).T) / n
        costs = self._costs.mean(axis=1)[rows, None] + self._goes_on @ np.array([tail.cost for tail in tails]).T / n
        gates, places = np.nonzero(np.array([~np.isin(rows, tail.rows) for tail in tails]).T)
        accuracies, costs = accuracies[gates, places], costs[gates, places]
        held = np.array([len(self._required.intersection(tail.rows)) for tail in tails])[places]
        held += np.isin(rows[gates], list(self._required))
        longer = []
        for count in np.unique(held):
            own = np.flatnonzero(held == count)
            for best in own[_thinned(accuracies[own], costs[own])].tolist():
                (row, stop), tail, on = self._gates[gates[best]], tails[places[best]], self._goes_on[gates[best]]
                credit, cost = np.where(on, tail.credit, sample.credit[row]), self._costs[row] + on * tail.cost
                longer.append(_Chain((row, *tail.rows), (stop, *tail.stops), credit, cost))
        return longer

    def with_surest(self, chain: Route) -> Route:
        return replace(chain, scales=[self._scales[self._sample.rows[name]] for name in chain.members])

    def panels(self, k: int, *, stopping: bool = True) -> Iterator[Route]:
        """In which the surest member decides. Members are added greedily, and a sure enough reply may end it early."""
        sample, columns = self._sample, np.arange(self._signals.shape[1])
        sureness = np.array([scale.sureness(own) for scale, own in zip(self._scales, self._signals, strict=True)])
        sureness[~self._replied] = -np.inf
        for first in [self._required] if self._required else sample.ranking[:3, None].tolist():
            rows = sorted(first)
            while len(rows) < min(k, len(sureness)):
                leader = np.array(rows)[sureness[rows].argmax(axis=0)]
                wins = sureness > sureness[leader, columns]
                totals = np.where(wins, sample.credit, sample.credit[leader, columns]).sum(axis=1)
                totals[rows] = -np.inf
                rows.append(int(totals.argmax()))
                yield from islice(self._stopping(rows), None if stopping else 1)

    def _stopping(self, rows: list[int]) -> Iterator[Route]:
        """The cheap or the accurate first. Each stops where no later one could be surer, or at a common level."""
        sample = self._sample
        levels = np.quantile([score for row in rows for score in self._scales[row].scores], [1, 0.8, 0.6, 0.4])
        for order in (sample.mean_costs[rows], -sample.accuracies[rows]):
            asked = [rows[place] for place in np.argsort(order, kind="stable")]
            scales = [self._scales[row] for row in asked]
            rivals = [max(later.scores[-1] for later in scales[seat:]) for seat in range(1, len(asked))]
            for level in levels:
                stops = [_least_signal(scale, min(level, rival)) for scale, rival in zip(scales, rivals, strict=False)]
                yield Route([sample.names[row] for row in asked], kind="cascade", stops=stops, scales=scales)


def _least_signal(scale: Scale, level: float) -> float | None:
    return next((signal for signal, score in zip(scale.signals, scale.scores, strict=True) if score >= level), None)


def _thresholds(signals: Floats) -> list[float]:
    """Each turns some replies away. The highest signal is one, so that a checker which seldom accepts has its own."""
    if not len(given := signals[~np.isnan(signals)]):
        return []
    values, counts = np.unique(given, return_counts=True)
    places = np.searchsorted(counts.cumsum(), np.multiply(QUANTILES, len(given))) + 1
    return [float(stop) for stop in values[np.unique(np.minimum(places, len(values) - 1))] if stop > values[0]]


def _thinned(accuracies: Floats, costs: Floats) -> list[int]:
    best = frontier(accuracies, costs)
    steps = np.floor(np.log(np.maximum(costs[best], 1e-30)) / np.log(COST_STEP))
    top = np.argsort(-accuracies, kind="stable")[:MOST_ACCURATE]
    return list(dict.fromkeys([*best[np.diff(steps, append=np.inf) > 0].tolist(), *top.tolist()]))
