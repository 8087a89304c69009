"""How much each candidate's vote is worth, by a conditional logit.

Among the answers given to a task, the odds of being the right one grow with the summed weights of those who gave it.
Candidates that err together share a weight. A Gaussian prior shrinks the weights towards their mean.
"""

import numpy as np

from esel.core.outcomes import Flags, Floats
from esel.selection.policy.sample import BallotCodes, Credits, agreement

SHRINKAGE = 3  # of a vote's weights towards equal: the prior's precision
SHRINKAGE_OF_ALL = 20  # the same, where the whole pool votes
RIDGE = 0.3  # keeps the weights finite where the majority is always right
OWN_SHARE = 0.3  # of an answer's credit, what its own grade decides
CREDIT_STEPS = 16  # so that sums of credit are exact, and can be taken on bits
NEWTON_STEPS, LONGEST_STEP = 12, 1.5


class _Choices:
    """The distinct answers to each task on which there is a choice to get right."""

    def __init__(self, ballots: BallotCodes, right: Flags) -> None:
        same = agreement(ballots)
        self.first = same.argmax(axis=1)  # for each cell, the first row with its answer
        offered = (self.first == np.arange(len(ballots))[:, None]) & (ballots > 0)
        self.contested = (offered & right).any(axis=0) & (offered & ~right).any(axis=0)
        self.tasks, self.rows = np.nonzero((offered & self.contested).T)
        self.votes = same[self.rows, :, self.tasks].astype(np.float64)
        self._starts = np.flatnonzero(np.diff(self.tasks, prepend=-1))
        self._sizes = np.diff(self._starts, append=len(self.tasks))
        self.right = right[self.rows, self.tasks].astype(np.float64)
        self.right_answers = self.task_total(self.right)  # more than one where it has several spellings

    def task_total(self, values: Floats) -> Floats:
        return np.repeat(np.add.reduceat(values, self._starts), self._sizes)

    def chances(self, weights: Floats) -> Floats:
        scores = self.votes @ weights
        odds = np.exp(scores - np.repeat(np.maximum.reduceat(scores, self._starts), self._sizes))
        return np.asarray(odds / self.task_total(odds))

    def fit(self, shrinkage: float, copies: int = 1) -> Floats:
        votes, k = self.votes, self.votes.shape[1]
        prior, weights = copies * (shrinkage * (np.eye(k) - 1 / k) + RIDGE * np.eye(k)), np.zeros(k)
        for _ in range(NEWTON_STEPS):
            chances = self.chances(weights)
            weighted = votes * chances[:, None]
            means = np.add.reduceat(weighted, self._starts)
            slope = votes.T @ (self.right / self.right_answers - chances) - prior @ weights
            step = np.linalg.solve(weighted.T @ votes - means.T @ means + prior, slope)
            weights += step / max(1, (longest := np.abs(step).max()) / LONGEST_STEP)
            if longest < 0.01:
                break
        return weights


def vote_weights(ballots: BallotCodes, right: Flags, copies: int = 1, shrinkage: float = SHRINKAGE) -> Floats:
    """0 or less for a member whose vote tells nothing more than the others' do."""
    choices = _Choices(ballots, right)
    return choices.fit(shrinkage, copies) if len(choices.tasks) else np.ones(len(ballots))


def smoothed_credit(ballots: BallotCodes, right: Flags) -> Credits:
    """Each answer's grade, moved towards its chance of being right given who else gave it.

    A search over thousands of policies finds those that were lucky. This credit has about the same mean for each
    candidate, and much less luck in it.
    """
    choices, credit = _Choices(ballots, right), right.astype(np.float64)
    if len(choices.tasks):
        chances = np.zeros(ballots.shape)
        chances[choices.rows, choices.tasks] = choices.chances(choices.fit(SHRINKAGE_OF_ALL))
        smoothed = OWN_SHARE * credit + (1 - OWN_SHARE) * np.take_along_axis(chances, choices.first, axis=0)
        # The model has one right answer for a task. Where there are several, as with free text, the grades stand.
        modelled = np.zeros(ballots.shape[1], dtype=np.bool_)
        modelled[choices.tasks] = choices.right_answers == 1
        credit = np.where(modelled & (ballots > 0), smoothed, credit)
    return np.asarray(np.rint(CREDIT_STEPS * credit) / CREDIT_STEPS, dtype=np.float32)
