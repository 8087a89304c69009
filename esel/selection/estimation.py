"""A committee's value from its outcomes, with intervals. Coverage is the case of a single rival."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import MISSED, SOLVED, UNASKED, UNKNOWN, Cells, Floats, Indices, TaskLabel

CONFIDENCE = 0.95
Z = 1.959963984540054
# Theta is cross-validated in this many folds, and the estimate that they give has this weight.
FOLDS, CROSS_FITTED = 10, 0.7
OVERSTATED, SUPPOSED = 0.6, 0.5  # `_effective` explains these.
FEW_OUTCOMES = 10

# Rivals x tasks, for each member in turn; or a single one for the committee as a whole.
Link: TypeAlias = NDArray[Any]  # outcomes, or under score feedback the scores, with NaN for unknown


@dataclass(frozen=True)
class Scorecard:
    """A committee's outcomes on some tasks, and its value there."""

    tasks: Sequence[TaskLabel]
    status: Cells  # rivals x tasks
    rates: Floats  # for each rival; NaN if nothing is known
    steps: list[float]  # the value after each link
    groups: dict[str, float]
    in_order: bool = True  # no link was skipped for a later one's success, so the steps before the last are sound too
    least: Floats | None = None  # under score feedback, 1 x tasks: the best score that is known

    @property
    def gained(self) -> Link:
        """Rivals x tasks: what the committee is known to get."""
        return (self.status == SOLVED).view(np.int8) if self.least is None else self.least

    @property
    def value(self) -> float | None:
        return None if np.isnan(self.rates).all() else self.steps[-1]

    @property
    def undecided(self) -> int:
        return int((self.status < MISSED).any(axis=0).sum())

    @property
    def ends(self) -> tuple[Link, Link]:
        """Rivals x tasks: what the committee gets if all that is undecided goes against it, and if all goes for it."""
        return self.gained, np.where(self.status < MISSED, 1, self.gained)

    def interval(self) -> list[float]:
        """Clopper-Pearson's on the effective number of tasks, spanning both readings of unknown outcomes.

        The minimum over rivals is too high only if the true worst rival's bound is, so the lower end needs no
        correction for their number; the upper does. Scores from 0 to 1 are taken as shares of a success, which vary no
        more than successes with their mean.
        """
        from scipy.special import betaincinv

        if not self.tasks:
            return [0.0, 1.0]
        units, tail = _unit_numbers(self.tasks), (1 - CONFIDENCE) / 2
        worst = [each[each.sum(axis=1).argmin()] for each in self.ends]
        (least, most), n = (float(each.mean()) for each in worst), min(_effective(each, units) for each in worst)
        low = betaincinv(n * least, n * (1 - least) + 1, tail) if least > 0 else 0
        high = betaincinv(n * most + 1, n * (1 - most), 1 - tail / len(self.status)) if most < 1 else 1
        return [float(low), float(high)]

    def corrected_value(self, members: Sequence[int]) -> float | None:
        """For new tasks. The least of many rivals' rates runs low, since the worst rival is partly the luckiest.

        A rival that is picked on some tasks and measured on the others runs high, and a mix of the two does neither.
        """
        if (value := self.value) is None or len(self.status) - len(members) < 2:
            return value
        status = np.delete(self.status, members, axis=0)
        folds = _unit_numbers(self.tasks)[:, None] % FOLDS == np.arange(FOLDS)
        wins, trials = (
            (each.astype(np.float32) @ folds).astype(np.float64) for each in (status == SOLVED, status >= MISSED)
        )
        elsewhere = (wins.sum(axis=1)[:, None] - wins + 1e-9) / (trials.sum(axis=1)[:, None] - trials + 1e-9)
        picked = (elsewhere <= elsewhere.min(axis=0) + 1e-7) * (trials.sum(axis=0) < trials.sum())
        picked = picked / np.maximum(picked.sum(axis=0), 1)
        if not (weight := (picked * trials).sum()):
            return value
        least = np.min((wins.sum(axis=1) + 1e-9) / (trials.sum(axis=1) + 1e-9))
        bias = max(0, (picked * wins).sum() / weight - least)
        return min(round(value + CROSS_FITTED * float(bias), 6), self.interval()[1]) if bias > 1e-6 else value


def _unit_numbers(tasks: Sequence[TaskLabel]) -> Indices:
    return np.unique_inverse([task.unit for task in tasks]).inverse_indices


def cluster_size(tasks: Sequence[TaskLabel]) -> float:
    """Of the usual task's cluster. If each cluster's tasks go alike, so many tasks are worth one."""
    return float((np.bincount(_unit_numbers(tasks)) ** 2).sum() / len(tasks)) if tasks else 1


def _effective(outcomes: Link, units: Indices) -> float:
    """How many independent tasks these are worth: from the number of clusters (Kish's) to the number of tasks.

    As in Korn and Graubard's interval, it follows from how much the clusters differ. A few clusters can agree by luck,
    so the excess variance is overstated, and a part of one more cluster is supposed to go wholly the rarer way. That
    part is larger near 0 and 1, where one such cluster would matter most.
    """
    from scipy.special import stdtrit

    sizes, n, mean = np.bincount(units), len(outcomes), float(outcomes.mean())
    size = float((sizes**2).sum() / n)
    if len(sizes) in (1, n) or mean in (0, 1):
        return n / size
    independent = n * mean * (1 - mean)
    between = ((np.bincount(units, outcomes) - sizes * mean) ** 2).sum() * len(sizes) / (len(sizes) - 1)
    variance = (
        between + OVERSTATED * max(0, between - independent) + SUPPOSED * size * (size - 1) * max(mean, 1 - mean) ** 4
    )
    shrunk = (Z / stdtrit(len(sizes) - 1, (1 + CONFIDENCE) / 2)) ** 2
    return float(np.clip(n * independent / variance * shrunk, n / size, n))


def score(links: Iterable[Link], tasks: Sequence[TaskLabel]) -> Scorecard:
    """A member's rescue rate is taken where all before it are known to miss and it has an outcome.

    Averaging over decided tasks instead would run high, since one success decides a task and a miss takes every
    member. The estimate is kept within what the outcomes allow, so it is exact once every task is decided, in
    whatever order the members were asked.
    """
    from scipy.sparse import csr_array

    links = iter(links)
    if (first := next(links)).dtype.kind == "f":
        return _of_scores(np.vstack([first, *links]), tasks)
    names = sorted({task.group for task in tasks if task.group is not None})
    numbers = {name: number for number, name in enumerate(names, 1)}
    columns = [numbers.get(task.group or "", 0) for task in tasks]
    by_group = csr_array((np.ones(len(tasks), np.int32), (columns, range(len(tasks)))), (len(names) + 1, len(tasks)))

    def totals(flags: NDArray[np.bool_]) -> Floats:
        """Rivals x (all tasks, then each group)."""
        overall = flags.sum(axis=1)[:, None]
        return np.hstack([overall, (by_group[1:] @ flags.T.view(np.int8)).T]) if names else overall

    status: Cells | None = None
    uncovered, seen, steps = np.ones(1), np.zeros(1, dtype=np.bool_), []
    sizes, skipped = np.maximum(totals(np.ones((1, len(tasks)), dtype=np.bool_)), 1), np.zeros(1, dtype=np.bool_)
    for link in chain([first], links):
        status = np.zeros_like(link) if status is None else status
        skipped = skipped | ((status == MISSED) & (link == UNASKED))
        trials = totals((status == MISSED) & (link >= MISSED))
        unknown = totals((status == MISSED) & (link == UNKNOWN))
        # A few outcomes among many unknown ones give no rate, so the member gets only what it is known to solve.
        weight = trials + unknown * ((trials < FEW_OUTCOMES) & (unknown > np.maximum(trials, FEW_OUTCOMES)))
        uncovered = uncovered * (1 - totals((status == MISSED) & (link == SOLVED)) / np.maximum(weight, 1))
        seen = seen | (trials > 0)
        status = np.where((status == SOLVED) | (link == SOLVED), SOLVED, np.minimum(status, link))
        solved, missed = totals(status == SOLVED), totals(status == MISSED)
        value = np.round(np.clip(1 - uncovered, solved / sizes, 1 - missed / sizes), 12)
        rates = np.where(seen | ((solved > 0) & (solved == sizes)), value, np.nan)
        worst = np.fmin.reduce(rates, axis=0)
        steps.append(float(np.nan_to_num(worst[0])))
    assert status is not None
    groups = {name: float(worst[number]) for name, number in numbers.items() if not np.isnan(worst[number])}
    return Scorecard(tasks, status, rates[:, 0], steps, groups, not (skipped & (status == SOLVED)).any())


def _of_scores(scores: Floats, tasks: Sequence[TaskLabel]) -> Scorecard:
    """Members x tasks. What a member adds is averaged where it and all before it have scores."""
    least = np.maximum.accumulate(np.nan_to_num(scores), axis=0)
    decided = np.logical_and.accumulate(~np.isnan(scores), axis=0)
    most, gains = np.where(decided, least, 1), np.diff(least, axis=0, prepend=0) * decided

    def steps_on(own: NDArray[np.bool_]) -> list[float]:
        size, adds = max(1, own.sum()), gains[:, own].sum(axis=1) / np.maximum(decided[:, own].sum(axis=1), 1)
        steps = np.clip(adds.cumsum(), least[:, own].sum(axis=1) / size, most[:, own].sum(axis=1) / size)
        return [float(step) for step in np.round(steps, 12)]

    known, groups = ~np.isnan(scores).all(axis=0), np.array([task.group for task in tasks], dtype=object)
    steps = steps_on(np.ones(len(tasks), dtype=np.bool_))
    by_group = {name: steps_on(groups == name)[-1] for name in sorted(set(groups[known]) - {None})}
    status = np.where(least[-1:] == 1, SOLVED, np.where(decided[-1:], MISSED, UNKNOWN)).astype(np.int8)
    return Scorecard(tasks, status, np.array([steps[-1] if known.any() else np.nan]), steps, by_group, True, least[-1:])


def paired(ours: Scorecard, theirs: Scorecard, z: float = Z) -> tuple[int, float, list[float]] | None:
    """On the tasks where both are decided: their number, our lead, and an interval for it, of 95% by default.

    The interval is Bonett and Price's, which adds one win to each side, with clusters as the observations. For
    theta, each end is taken against one committee's worst rival and over all of the other's. For any other value it
    spans both readings of unknown outcomes, since the tasks that stay undecided tend to be the hard ones.
    """
    count = min(len(ours.tasks), len(theirs.tasks))
    status = np.minimum(ours.status[:, :count], theirs.status[:, :count]).min(axis=0)
    if not (n := len(decided := np.flatnonzero(status >= MISSED))):
        return None
    asked = np.flatnonzero(status >= UNKNOWN) if len(ours.status) == 1 else decided
    units = _unit_numbers([ours.tasks[column] for column in asked.tolist()])
    sizes = np.bincount(units)
    pad = float((sizes**2).sum() / len(asked))

    def lowest_lead(first: Scorecard, second: Scorecard) -> float:
        least, most, ends = first.ends[0][:, asked], second.ends[1][:, asked], []
        for leads in least - most[most.sum(axis=1).argmin()]:
            mean = leads.sum() / (len(asked) + 2 * pad)
            squares = ((np.bincount(units, leads) - sizes * mean) ** 2).sum() + 2 * pad**2 * (1 + mean**2)
            ends.append(mean - z * np.sqrt(squares) / (len(asked) + 2 * pad))
        return max(-1.0, float(min(ends)))

    lead = float(ours.gained[:, decided].sum(axis=1).min() - theirs.gained[:, decided].sum(axis=1).min()) / n
    return n, lead, [min(lead, lowest_lead(ours, theirs)), max(lead, -lowest_lead(theirs, ours))]
