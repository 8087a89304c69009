"""Learns a router's view of text from the tasks alone, with no grades: latent semantic analysis, then k-means."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from esel.core.outcomes import Floats, Indices
from esel.core.router import BUCKETS, Embedding, damped, hashed, packed
from esel.selection.selectors.draws import random_shares

FITTED_ON = 3000  # texts; they are in random order
VOCABULARY, LEAST_TEXTS = 4096, 3  # what fewer texts have is of no use, and might be private
DIRECTIONS, SPARE_DIRECTIONS, POWER_STEPS = 32, 8, 3
CLUSTERINGS, KMEANS_STEPS, LEAST_IN_CLUSTER = (4, 8, 12, 16, 24, 32), 12, 8
LONGEST = 0.98  # the quantile of the lengths at which they are capped


@dataclass(frozen=True)
class Embedded:
    embedding: Embedding
    features: Floats  # of each task


def embed(texts: Sequence[str], seed: int) -> Embedded | None:
    """None if the texts are too few, or too much alike, to tell any kinds apart."""
    sizes = [size for size in (2, *CLUSTERINGS) if size * LEAST_IN_CLUSTER <= len(set(texts))][-len(CLUSTERINGS) :]
    bags = [hashed(text) for text in texts[:FITTED_ON]]
    holders = np.zeros(BUCKETS, dtype=np.intp)
    for bag in dict(zip(texts, bags, strict=False)).values():
        holders[bag] += 1
    rarity = np.log(len(set(texts[:FITTED_ON])) / np.maximum(holders, 1))
    worth = holders * rarity * (holders >= LEAST_TEXTS)
    buckets = np.sort(np.argsort(-worth, kind="stable")[: min(VOCABULARY, np.count_nonzero(worth))])
    if not (sizes and len(buckets) > 1):
        return None
    directions = _directions(bags, buckets, rarity[buckets], seed)
    lengths = np.array([len(text) for text in texts], dtype=np.float64)
    stored = packed(buckets, "<u4"), packed(np.rint(127 * directions / np.abs(directions).max()), "i1")
    draft = Embedding(*stored, "", [], max(1, int(np.quantile(lengths, LONGEST))))
    points = np.array([draft.point(bag) for bag in bags] + [draft.point(hashed(text)) for text in texts[FITTED_ON:]])
    centres = np.vstack([_kmeans(points[:FITTED_ON], size, seed) for size in sizes])
    embedding = replace(draft, centres=packed(centres, "<f2"), clusterings=sizes)
    return Embedded(embedding, embedding.features(points, lengths))


def _directions(bags: list[Indices], buckets: Indices, rarity: Floats, seed: int) -> Floats:
    """Buckets x the directions in which the texts differ most, by a randomised singular value decomposition."""
    places = np.full(BUCKETS, len(buckets))
    places[buckets] = np.arange(len(buckets))
    table = np.zeros((len(bags), len(buckets)), dtype=np.float32)
    for row, bag in zip(table, bags, strict=True):
        present = np.flatnonzero(counts := np.bincount(places[bag], minlength=len(buckets) + 1)[:-1])
        row[present] = damped(counts[present]) * rarity[present]
    table /= np.maximum(np.linalg.norm(table, axis=1, keepdims=True), 1e-12)
    width = min(DIRECTIONS + SPARE_DIRECTIONS, *table.shape)
    basis = random_shares(seed, "directions", len(buckets) * width).reshape(-1, width).astype(np.float32) - 0.5
    for _ in range(POWER_STEPS):
        basis = np.linalg.qr(table.T @ (table @ basis))[0]
    turn = np.linalg.svd(table @ basis, full_matrices=False)[2]
    return np.asarray((basis @ turn.T)[:, :DIRECTIONS] * rarity[:, None])


def _kmeans(points: Floats, size: int, seed: int) -> Floats:
    """On the sphere, from the start that k-means++ gives."""
    centres = points[:1]
    for draw in random_shares(seed, ["centres", size], size - 1):
        reach = np.maximum(1 - (points @ centres.T).max(axis=1), 1e-12).cumsum()
        centres = np.vstack([centres, points[np.searchsorted(reach, draw * reach[-1])]])
    for _ in range(KMEANS_STEPS):
        centres = _unit(((points @ centres.T).argmax(axis=1) == np.arange(size)[:, None]) @ points)
    return centres


def _unit(rows: Floats) -> Floats:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12))
