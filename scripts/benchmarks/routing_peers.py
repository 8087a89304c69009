"""Short programs written from the papers of three routing methods. Each chooses on `seen` and is played on `unseen`.

The two routers' papers use a large sentence embedder. Here they get esel's own 32 directions, so the comparison is of
what each method does with one view of the text. All three may use at most k models, and for cost they take the
cheapest setting that was within a point of the best single model on the tasks that they saw.
"""

import numpy as np
from scipy.cluster.vq import kmeans2

from esel.core.outcomes import Floats
from esel.core.router import hashed
from esel.selection.policy.embedding import embed
from esel.tables.table import Table

Score = tuple[float, float]  # the mean score, and the mean cost of a task
TOLERANCE, NEIGHBOURS, CLUSTERS, NEAREST_CLUSTERS = 0.01, 40, 60, 4
TRADE_OFFS = np.linspace(0, 0.95, 20)


def _points(seen: Table, unseen: Table) -> tuple[Floats, Floats]:
    texts = [list(table.request_texts().values()) for table in (seen, unseen)]
    embedded = embed(texts[0], 0)
    assert embedded
    ours, theirs = (np.array([embedded.embedding.point(hashed(text)) for text in each]) for each in texts)
    return ours, theirs


def _routed(tables: tuple[Table, Table], weights: tuple[Floats, Floats], k: int, for_cost: bool) -> Score:
    """`weights` has, for each task of each table, how much each seen task says of it. Members are added greedily."""
    seen = tables[0]
    assert seen.costs is not None
    scores, costs = ([(each @ figure.T).T for each in weights] for figure in (seen.scores, seen.costs))
    found = []
    for share in TRADE_OFFS if for_cost else [0]:
        merits = [
            (1 - share) * own - share * spent / costs[0].mean(axis=1).max()
            for own, spent in zip(scores, costs, strict=True)
        ]
        members: list[int] = []
        for _ in range(k):
            members.append(
                int(np.maximum(merits[0], merits[0][members].max(axis=0, initial=-np.inf)).sum(axis=1).argmax())
            )
        played = []
        for table, merit in zip(tables, merits, strict=True):
            assert table.costs is not None
            cells = np.array(members)[merit[members].argmax(axis=0)], np.arange(len(table.tasks))
            played.append((float(table.scores[cells].mean()), float(table.costs[cells].mean())))
        found.append(played)
    return _picked(found, seen, for_cost)


def _picked(found: list[list[Score]], seen: Table, for_cost: bool) -> Score:
    enough = [each for each in found if for_cost and each[0][0] >= seen.scores.mean(axis=1).max() - TOLERANCE]
    return (min(enough, key=lambda each: each[0][1]) if enough else max(found, key=lambda each: each[0][0]))[1]


def nearest_neighbours(seen: Table, unseen: Table, k: int, for_cost: bool) -> Score:
    """Li, "Rethinking predictive modeling for LLM routing" (2505.12601): each model's mean on the nearest tasks."""
    ours, theirs = _points(seen, unseen)
    likeness = ours @ ours.T - 2 * np.eye(len(ours)), theirs @ ours.T
    first, second = ((each >= np.sort(each, axis=1)[:, [-NEIGHBOURS]]).astype(float) for each in likeness)
    return _routed((seen, unseen), (_shares(first), _shares(second)), k, for_cost)


def avengers_pro(seen: Table, unseen: Table, k: int, for_cost: bool) -> Score:
    """Zhang and others, "Beyond GPT-5" (2508.12631): each model's means in the few nearest of many clusters."""
    ours, theirs = _points(seen, unseen)
    centres, labels = kmeans2(ours, min(CLUSTERS, len(ours) // 8), minit="++", seed=0)
    members = _shares((labels == np.arange(len(centres))[:, None]).astype(float))
    distances = (((points[:, None] - centres) ** 2).sum(axis=2) for points in (ours, theirs))
    first, second = (each <= np.sort(each, axis=1)[:, [NEAREST_CLUSTERS - 1]] for each in distances)
    return _routed((seen, unseen), (_shares(first @ members), _shares(second @ members)), k, for_cost)


def _shares(weights: Floats) -> Floats:
    return np.asarray(weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-12))


def frugal_gpt(seen: Table, unseen: Table, k: int, for_cost: bool) -> Score:
    """Chen, Zaharia and Zou (2305.05176): every list of up to three models, with thresholds on a grid of quantiles."""
    assert seen.signals is not None
    assert seen.costs is not None
    n, found = len(seen.tasks), []
    gates = [
        (row, stop)
        for row, own in enumerate(seen.signals)
        for stop in np.unique(np.quantile(own, np.arange(1, 10) / 10, method="lower"))
        if stop > own.min()
    ]
    gates += [(row, -np.inf) for row in range(len(seen.signals))]  # the list ends there
    rows, on = (
        np.array([row for row, _ in gates]),
        np.array([seen.signals[row] < stop for row, stop in gates]).astype(float),
    )
    spent = (seen.costs + (0 if seen.signal_costs is None else seen.signal_costs))[rows]
    spent, kept = np.where(on.any(axis=1, keepdims=True), spent, seen.costs[rows]), (1 - on) * seen.scores[rows]
    for first, gate in enumerate(gates):
        both = on * on[first]
        scores = (kept[first].sum() + (kept @ on[first])[:, None] + both @ seen.scores.T) / n
        costs = (spent[first].sum() + (spent @ on[first])[:, None] + both @ seen.costs.T) / n
        floor = seen.scores.mean(axis=1).max() - TOLERANCE
        order = np.where(scores >= floor, -costs, scores - 1e9) if for_cost else scores
        second, last = np.unravel_index(order.argmax(), order.shape)
        chain = [gate, gates[second], (int(last), -np.inf)]
        found.append([(scores[second, last], costs[second, last]), _chain_on(unseen, chain)])
    return _picked(found, seen, for_cost)


def _chain_on(table: Table, chain: list[tuple[int, float]]) -> Score:
    assert table.signals is not None
    assert table.costs is not None
    going, score, cost = np.ones(len(table.tasks), dtype=np.bool_), 0.0, 0.0
    for row, stop in chain:
        reading = table.signal_costs[row] if table.signal_costs is not None and stop > -np.inf else 0
        stops = going & (table.signals[row] >= stop)
        score, cost = score + table.scores[row, stops].sum(), cost + (table.costs[row] + reading)[going].sum()
        going &= ~stops
    return score / len(table.tasks), cost / len(table.tasks)
