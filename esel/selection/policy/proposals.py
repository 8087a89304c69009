"""The routes that are worth measuring. Each family is kept small, since a wide search finds luck."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import Flags, Floats, Indices
from esel.core.policy import Route
from esel.selection.policy.logit import CREDIT_STEPS, SHRINKAGE_OF_ALL, vote_weights
from esel.selection.policy.sample import Credits, Sample

Sift = Callable[[Floats, Floats], Indices]  # from accuracies and costs, the places of those worth measuring

SHORTLIST = 40
SWAP_ERRORS = 1.5  # a candidate takes a better one's seat in a vote if it gains this many standard errors
TOP_WEIGHT = 100
EARLY_LEADS = (0.5, 0.35, 0.2)  # as shares of a vote's whole weight


def shortlist(sample: Sample, required: Sequence[int] = (), size: int = SHORTLIST) -> Indices:
    """The most accurate candidates, some unlike them, and those that few others beat on both accuracy and cost."""
    accuracies, costs = sample.accuracies, sample.mean_costs
    if len(costs) <= size:
        return np.arange(len(costs))
    always = complementary(sample.right, required, len(required) + size // 5)
    places = np.argsort(np.lexsort((costs, -accuracies)))
    beaten = ((places < places[:, None]) & (costs <= costs[:, None])).sum(axis=1)
    order = np.minimum(places / 3, beaten)
    order[always] = -1
    return np.sort(np.lexsort((places, order))[: max(size, len(always))])


def frontier(accuracies: Floats, costs: Floats) -> Indices:
    """Those that are more accurate than all that cost no more, the cheapest first."""
    order = np.argsort(costs, kind="stable")
    order = order[np.diff(np.maximum.accumulate(accuracies[order]), prepend=-np.inf) > 0]
    return order[np.diff(costs[order], append=np.inf) > 0]


def single(name: str) -> Route:
    return Route([name], [1])


def fallbacks(sample: Sample) -> Iterator[Route]:
    """A candidate that often gives no answer, with the other that would mend most of that, or mend it cheaply."""
    for row in np.flatnonzero((sample.ballots == 0).mean(axis=1) >= 0.01).tolist():
        mended = sample.credit[:, sample.ballots[row] == 0].mean(axis=1)
        for other in frontier(mended, sample.mean_costs)[-3:].tolist():
            if other != row:
                yield Route([sample.names[row], sample.names[other]], [2, 1])


def cascade(members: Sequence[str], agreeing: int = 2) -> Route:
    """Stops if the first `agreeing` give one answer, and later for a lead of one less. Otherwise the last decides."""
    early = len(members) - 1
    leads = [*[None] * (agreeing - 1), agreeing, *[agreeing - 1] * (early - agreeing)]
    return Route(list(members), [*[1] * early, early + 1], leads)


def cascades_of_three(sample: Sample, required: Sequence[int]) -> tuple[Indices, Floats, Floats]:
    """Every "ask two, and a third if they differ": the rows of each, and roughly its accuracy and its cost."""
    (m, n), ballots, costs = sample.ballots.shape, sample.ballots, sample.mean_costs
    firsts, seconds = np.triu_indices(m, 1)
    agree = np.vstack([_packed((ballots[row + 1 :] == ballots[row]) & (ballots[row] > 0)) for row in range(m - 1)])
    # Pairs x candidates: each one's credit on the tasks where the pair agrees, summed one binary digit at a time.
    where_agreed = np.zeros((len(agree), m), dtype=np.int64)
    credit = np.rint(CREDIT_STEPS * sample.credit.clip(0, 1)).astype(np.uint8)
    for digit in range(CREDIT_STEPS.bit_length()):
        for row, bits in enumerate(_packed(credit >> digit & 1 > 0)):
            if bits.any():
                where_agreed[:, row] += np.bitwise_count(agree & bits).sum(axis=1, dtype=np.int64) << digit
    totals, escalated = credit.sum(axis=1, dtype=np.int64), 1 - np.bitwise_count(agree).sum(axis=1) / n
    gained = (where_agreed[np.arange(len(agree)), firsts][:, None] + totals - where_agreed).ravel()
    spent = ((costs[firsts] + costs[seconds])[:, None] + escalated[:, None] * costs).ravel()
    rows = np.array([firsts.repeat(m), seconds.repeat(m), np.tile(np.arange(m), len(agree))])
    valid = (rows[2] != rows[0]) & (rows[2] != rows[1])
    for row in required:
        valid &= (rows == row).any(axis=0)
    return rows.T[valid], gained[valid] / (CREDIT_STEPS * n), spent[valid]


def _packed(flags: Flags) -> NDArray[np.uint64]:
    return np.packbits(np.pad(flags, ((0, 0), (0, -flags.shape[1] % 64))), axis=1).view(np.uint64)


def longer_cascades(route: Route, others: Sequence[str]) -> Iterator[Route]:
    """With one more member before the last: to settle some disagreements cheaply, or to make agreement safer."""
    for name in others:
        if name not in route.members:
            members = [*route.members[:-1], name, route.members[-1]]
            yield from (cascade(members, agreeing) for agreeing in (2, 3))


def complementary(right: Flags, first: Sequence[int], k: int) -> list[int]:
    """After these rows, whichever is right most often where the fewest of those so far are."""
    rows = list(first)
    while len(rows) < min(k, len(right)):
        gains = (right * (64 >> np.minimum(right[rows].sum(axis=0), 6)).astype(np.uint8)).sum(axis=1, dtype=np.int64)
        gains[rows] = -1
        rows.append(int(gains.argmax()))
    return rows


def voters(sample: Sample, pool: Sequence[int], k: int, required: Sequence[int]) -> list[int]:
    """The best k of the pool, unless others clearly vote better, as where several of the best err together."""
    pool = [*required, *(row for row in sample.ranking.tolist() if row in pool and row not in required)]
    if not 2 < k < len(pool):
        return pool[:k]
    vote, fixed = _EqualVote(sample, pool), max(1, len(required))
    best, diverse = list(range(k)), complementary(sample.right[pool], range(fixed), k)
    best, diverse = vote.improved(best, fixed), vote.improved(diverse, fixed)
    gains = vote.with_each(diverse[:-1])[diverse[-1]] - vote.with_each(best[:-1])[best[-1]]
    return [pool[seat] for seat in (diverse if vote.merit(gains) > 0 else best)]


class _EqualVote:
    """Owns a pool's ballots, to compare sets of voters without fitting weights. Ties go to the better members."""

    def __init__(self, sample: Sample, pool: list[int]) -> None:
        self._ballots, self._credit = sample.ballots[pool], sample.credit[pool]
        self._weights = 4 * len(pool) - np.argsort(np.argsort(-sample.accuracies[pool], kind="stable")).astype(np.int32)
        self._tasks = sample.tasks

    def with_each(self, seats: list[int]) -> Credits:
        """The pool x tasks: the credit that these earn, with that candidate beside them."""
        ballots, weights, columns = self._ballots, self._weights, np.arange(self._ballots.shape[1])
        totals = sum((weights[seat] * (ballots == ballots[seat]) for seat in seats), np.zeros_like(ballots))
        totals *= ballots > 0
        leader = np.array(seats)[totals[seats].argmax(axis=0)]
        wins = (totals + weights[:, None] > totals[leader, columns]) & (ballots > 0)
        return np.where(wins, self._credit, self._credit[leader, columns])

    def merit(self, gains: Credits) -> Floats:
        return np.asarray(gains.mean(axis=-1) - SWAP_ERRORS * gains.std(axis=-1) / np.sqrt(self._tasks))

    def improved(self, seats: list[int], fixed: int) -> list[int]:
        for place in reversed(range(fixed, len(seats))):
            earned = self.with_each(rest := seats[:place] + seats[place + 1 :])
            merit = self.merit(earned - earned[seats[place]])
            merit[rest] = 0
            if merit.max() > 0:
                seats = [*rest[:place], int(merit.argmax()), *rest[place:]]
        return seats


def votes(sample: Sample, rows: Sequence[int], required: Sequence[int]) -> Iterator[Route]:
    """The weighted vote of these, and of fewer and fewer as the least useful is left out. The heaviest comes first."""
    rows = list(rows)
    while len(rows) >= max(2, len(required)):
        weights = vote_weights(sample.ballots[rows], sample.right[rows], sample.copies)
        order = np.argsort(-weights.round(6), kind="stable").tolist()
        if weights.max() > 0:
            yield _vote(sample, rows, np.maximum(weights, 0))
        if not (spare := [seat for seat in order if rows[seat] not in required]):
            break
        del rows[spare[-1]]


def signed_votes(sample: Sample, rows: Sequence[int], required: Sequence[int]) -> Iterator[Route]:
    """The first of these voters, with the candidates whose answers most clearly count against themselves.

    There are such where the tasks were picked because most candidates fail them.
    """
    n = sample.tasks
    against = vote_weights(sample.ballots[:, :n], sample.right[:, :n], 1, SHRINKAGE_OF_ALL).round(6)
    order = [row for row in np.argsort(against, kind="stable").tolist() if against[row] < 0]
    for kept in range(max(2, len(required)), len(rows) + 1):
        members = [*rows[:kept], *(row for row in order if row not in rows[:kept])][: len(rows)]
        weights = vote_weights(sample.ballots[members], sample.right[members], sample.copies)
        if weights.min() < 0 < weights.max():
            yield _vote(sample, members, weights)


def _vote(sample: Sample, rows: Sequence[int], weights: Floats) -> Route:
    whole = np.rint(TOP_WEIGHT * weights / np.abs(weights).max()).astype(int)
    whole[whole == 0] = 1
    order = np.argsort(-whole, kind="stable").tolist()
    return Route([sample.names[rows[seat]] for seat in order], whole[order].tolist())


def cheap_first(sample: Sample, vote: Route) -> Route:
    """The same vote, asking first those who give the most weight for their cost."""
    costs = sample.mean_costs[[sample.rows[name] for name in vote.members]]
    order = np.argsort(costs / vote.weights, kind="stable").tolist()
    return Route([vote.members[seat] for seat in order], [vote.weights[seat] for seat in order])


def stopping_early(vote: Route) -> Iterator[Route]:
    for share in EARLY_LEADS:
        lead = max(1, round(share * sum(vote.weights)))
        yield Route(vote.members, vote.weights, [None, *[lead] * (len(vote.members) - 2)])
