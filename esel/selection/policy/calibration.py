"""What a signal says of a reply's score, by logistic regression on its rank among that member's signals.

Ranks make every kind of signal alike, whether it is a verdict, a share of tests or a log-probability.
"""

import numpy as np

from esel.core.outcomes import Flags, Floats
from esel.core.policy import Scale
from esel.selection.policy.sample import Credits, Sample

OWN_SHARE = 0.5  # of a reply's credit, what its own grade decides
LOOSE, ALIKE = 0.01, 0.5  # the prior's precision: for all members together, and for each against the others
NEWTON_STEPS, LONGEST_STEP = 12, 3
KNOTS = np.linspace(0, 1, 11)


def scales_of(sample: Sample) -> list[Scale]:
    """For each candidate. A higher signal is never taken to be less sure."""
    signals, scores, seen = _first_copy(sample)
    ranks = np.array([_ranks(own, own[known]) for own, known in zip(signals, seen, strict=True)])
    scales = []
    for own, known, (level, slope) in zip(signals, seen, _fit(ranks[..., None], scores, seen), strict=True):
        given = own[known & ~np.isnan(own)]
        knots = np.unique(np.quantile(given, KNOTS, method="nearest")) if len(given) else np.zeros(1)
        chances = _logistic(level + max(slope, 0) * _ranks(knots, own[known]))
        scales.append(Scale(knots.tolist(), chances.round(4).tolist()))
    return scales


def credit_by_signals(sample: Sample) -> Credits:
    """Of one copy: each score, moved towards what its signal, the others' scores and their agreement predict.

    A search over thousands of cascades finds those that were lucky. This has the same mean for each candidate, and
    less luck in it.
    """
    signals, scores, seen = _first_copy(sample)
    ballots = sample.ballots[:, : sample.tasks]
    ranks = np.array([_ranks(own, own[known]) for own, known in zip(signals, seen, strict=True)])
    others = np.maximum(seen.sum(axis=0) - seen, 1)

    def of_others(values: Floats) -> Floats:
        centred = seen * (values - (values * seen).sum(axis=1)[:, None] / np.maximum(seen.sum(axis=1), 1)[:, None])
        return np.asarray((centred.sum(axis=0) - centred) / others)

    agreeing = (np.array([((ballots == own) & seen).sum(axis=0) for own in ballots]) - seen) * (ballots > 0)
    features = np.stack([ranks, of_others(scores), of_others(ranks), agreeing / others], axis=-1)
    weights = _fit(features, scores, seen)
    chances = _logistic(weights[:, :1] + np.einsum("mtf,mf->mt", features, weights[:, 1:]))
    return np.where(seen, OWN_SHARE * scores + (1 - OWN_SHARE) * chances, scores).astype(np.float32)


def _first_copy(sample: Sample) -> tuple[Floats, Floats, Flags]:
    """The signals, the scores, and which of them are of real replies."""
    assert sample.signals
    first = slice(sample.tasks)
    replied = sample.signals.replied[:, first]
    seen = replied if sample.known is None else replied & sample.known
    return sample.signals.values[:, first], sample.scores[:, first].astype(np.float64), seen


def _ranks(signals: Floats, among: Floats) -> Floats:
    """From -0.5 to 0.5, with ties in the middle of their span. No signal is the lowest."""
    ranked, signals = np.sort(np.fmax(among, -np.inf)), np.fmax(signals, -np.inf)
    places = np.searchsorted(ranked, signals, side="left") + np.searchsorted(ranked, signals, side="right")
    return np.asarray(places / max(1, 2 * len(ranked)) - 0.5)


def _fit(features: Floats, scores: Floats, seen: Flags) -> Floats:
    """Members x (a level, and a weight for each feature). Each has its own level, and leans on the others' weights."""
    design = np.concatenate([np.ones((*scores.shape, 1)), features], axis=-1)
    weights, shared = np.zeros((len(design), width := design.shape[2])), np.zeros(width)
    prior = np.diag([LOOSE, *[ALIKE] * (width - 1)])
    for _ in range(NEWTON_STEPS):
        chances = _logistic((design @ weights[..., None])[..., 0])
        slope = ((seen * (scores - chances))[:, None] @ design)[:, 0]
        curvature = (design * (seen * chances * (1 - chances))[..., None]).transpose(0, 2, 1) @ design
        inverse = np.linalg.inv(curvature + prior)
        alone = (inverse @ (curvature @ weights[..., None] + slope[..., None]))[..., 0]
        # The shared weights are solved for exactly, given how each member's would follow them.
        stiffness = (prior - prior @ inverse @ prior).sum(axis=0)[1:, 1:] + LOOSE * np.eye(width - 1)
        shared[1:] = np.linalg.solve(stiffness, ALIKE * alone[:, 1:].sum(axis=0))
        step = alone + inverse @ (prior @ shared) - weights
        weights += step / max(1, (longest := np.abs(step).max()) / LONGEST_STEP)
        if longest < 0.02:
            break
    return weights


def _logistic(odds: Floats) -> Floats:
    return np.asarray(0.5 + 0.5 * np.tanh(odds / 2))
