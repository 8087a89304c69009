"""Keeps what a policy needs of each reply: what it votes for, and what it would cost at today's prices."""

from collections.abc import Mapping

import numpy as np

from esel.core.budget import as_dollars
from esel.core.calls import Answer, Query
from esel.live.spending.estimates import ASSUMED_CALLS_A_SECOND
from esel.live.spending.speeds import Speed
from esel.live.workloads.base import Workload
from esel.selection.feedback.answers import Answers, ballot_code
from esel.store.ledger import Ledger


class AnswerRecorder:
    """Owns a live selection's `Answers`. For coverage it keeps only the held-out ballots, to show what a vote gets."""

    def __init__(self, workload: Workload, ledger: Ledger, selection: int) -> None:
        self._workload, problem = workload, workload.problem
        shape = len(problem.candidates), len(problem.tasks)
        self._first_column = 0 if problem.settings.for_policy else problem.n_selection
        self._latencies = np.full((shape[0], 1), np.nan)
        costs = np.full(shape, np.nan) if problem.settings.for_policy else np.broadcast_to(np.nan, shape)
        self.answers = Answers(np.zeros(shape, dtype=np.int64), costs, np.broadcast_to(self._latencies, shape))
        self.answers.optional = not any(pricing.is_model for pricing in workload.pricing.values())
        self._by_the_hour = workload.roster.charges_gpu_time and problem.settings.for_policy
        if self._by_the_hour:
            self._by_the_call, self._tokens = costs.copy(), costs.copy()
            self._gpu_seconds = {name: each.gpus / ASSUMED_CALLS_A_SECOND for name, each in workload.pricing.items()}
            earlier = (each for row in ledger.selections() if row.id < selection for each in ledger.rounds(row.id))
            self._reprice({name: rate for each in earlier for name, rate in each.gpu_seconds_per_call.items()})

    def record(self, query: Query, answer: Answer) -> None:
        workload, (row, column, _) = self._workload, query
        if column < self._first_column:
            return
        self.answers.ballots[row, column] = ballot_code(workload.ballot(column, answer), row)
        if workload.problem.settings.for_policy and (cost := workload.cost_now(row, answer)) is not None:
            self.answers.costs[row, column] = cost
            if self._by_the_hour:
                self._by_the_call[row, column], self._tokens[row, column] = cost, 1 + answer.output_tokens

    def end_round(self, gpu_seconds_per_call: Mapping[str, float], speeds: Mapping[str, Speed]) -> None:
        if self._workload.problem.settings.for_policy:
            self._reprice(gpu_seconds_per_call)
            self._time(speeds)

    def _reprice(self, gpu_seconds_per_call: Mapping[str, float]) -> None:
        """A model's GPU time is shared among its replies by their lengths. Loading and idle time are left out."""
        if not self._by_the_hour:
            return
        workload = self._workload
        self._gpu_seconds |= gpu_seconds_per_call
        models = np.array([workload.queue_of(row) for row in range(len(self._tokens))])
        for name, pricing in workload.pricing.items():
            if pricing.gpu_second and not np.isnan(tokens := self._tokens[models == name]).all():
                a_token = as_dollars(pricing.gpu_second * self._gpu_seconds[name]) / np.nanmean(tokens)
                self.answers.costs[models == name] = self._by_the_call[models == name] + a_token * tokens

    def _time(self, speeds: Mapping[str, Speed]) -> None:
        """Each model's mean latency. One function answers for every candidate, so it tells nothing of any one."""
        for row in range(len(self._latencies)):
            name = self._workload.queue_of(row)
            if self._workload.pricing[name].is_model and name in speeds and (latency := speeds[name].latency):
                self._latencies[row] = latency
