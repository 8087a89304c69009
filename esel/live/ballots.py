"""Keeps what a policy needs of each reply: its vote, its signal, its latency and its cost at today's prices."""

from collections.abc import Mapping

import numpy as np

from esel.core.budget import as_dollars
from esel.core.calls import Finding, Query
from esel.live.latency import ALONE, fair_seconds
from esel.live.spending.estimates import ASSUMED_CALLS_A_SECOND
from esel.live.workloads.base import Workload
from esel.models.config.models import LocalModelConfig
from esel.models.graders.text import final_answer
from esel.selection.feedback.answers import FIGURES, Answers, ballot_code
from esel.selection.policy.length import longer_by
from esel.store.ledger import Ledger


class AnswerRecorder:
    """Owns a live selection's `Answers`. For coverage it keeps only the held-out ballots and signals."""

    def __init__(self, workload: Workload, ledger: Ledger, selection: int) -> None:
        self._workload, problem = workload, workload.problem
        shape, self._for_policy = (len(problem.candidates), len(problem.tasks)), problem.settings.for_policy
        self._first_column = 0 if self._for_policy else problem.n_selection
        kept = FIGURES if self._for_policy else ["signals"] if workload.checker else []
        self.answers = Answers.blank(shape, **{name: np.full(shape, np.nan) for name in kept})
        self.answers.optional = not any(pricing.is_model for pricing in workload.pricing.values())
        self._rows_of = {
            name: rows
            for name, pricing in workload.pricing.items()
            if len(rows := np.flatnonzero([workload.queue_of(row) == name for row in range(shape[0])]))
            if pricing.is_model
        }
        if self._for_policy:
            self.answers.models, self.answers.timed_alone = list(self._rows_of.values()), np.zeros(shape[0], np.intp)
            self._recorded, self._loads, self._tokens = np.full((3, *shape), np.nan)
            self._changed: set[str] = set()
        if problem.reference and workload.roster.judge:
            self.answers.longer, self.answers.flipped = np.full((2, *shape), np.nan)
        self._by_the_hour = workload.roster.charges_gpu_time and self._for_policy
        if self._by_the_hour:
            self._by_the_call = np.full(shape, np.nan)
            self._gpu_seconds = {name: each.gpus / ASSUMED_CALLS_A_SECOND for name, each in workload.pricing.items()}
            earlier = (each for row in ledger.selections() if row.id < selection for each in ledger.rounds(row.id))
            self._reprice({name: rate for each in earlier for name, rate in each.gpu_seconds_per_call.items()})

    def wants(self, query: Query) -> bool:
        return query.column >= self._first_column

    def record(self, query: Query, finding: Finding, checked: tuple[float, float] | None) -> None:
        """`checked` is the checker's verdict, and the seconds that it took."""
        workload, answers, (row, column, _) = self._workload, self.answers, query
        cell, answer = (row, column), finding.answer
        assert answer
        answers.ballots[cell] = ballot_code(workload.ballot(column, answer), row)
        if checked:
            answers.signals[cell] = checked[0]
        if not self._for_policy:
            return
        if checked:
            answers.signal_seconds[cell] = checked[1]
        else:
            answers.signals[cell], answers.signal_costs[cell] = workload.signal(answer), answer.signal_cost
        if answers.longer is not None and answers.flipped is not None and finding.against:
            ours, theirs = (final_answer(each.as_text) for each in (answer, finding.against))
            answers.longer[cell] = longer_by(ours, theirs)
            answers.flipped[cell] = np.nan if ours == theirs else finding.flipped
        answers.costs[cell] = workload.cost_now(row, answer)
        if self._by_the_hour:
            self._by_the_call[cell] = answers.costs[cell]
        self._recorded[cell], self._loads[cell], self._tokens[cell] = answer.seconds, answer.load, answer.output_tokens
        self._changed.add(workload.queue_of(row))
        if answers.optional and workload.problem.settings.max_latency:  # a function's time includes its grading
            answers.seconds[cell] = answer.seconds

    def end_round(self, gpu_seconds_per_call: Mapping[str, float]) -> None:
        if self._for_policy:
            self._reprice(gpu_seconds_per_call)
            self._time()

    def _reprice(self, gpu_seconds_per_call: Mapping[str, float]) -> None:
        """A model's GPU time is shared among its replies by their lengths. Loading and idle time are left out."""
        if not self._by_the_hour:
            return
        self._gpu_seconds |= gpu_seconds_per_call
        for name, rows in self._rows_of.items():
            pricing, tokens = self._workload.pricing[name], 1 + self._tokens[rows]
            if pricing.gpu_second and not np.isnan(tokens).all():
                a_token = as_dollars(pricing.gpu_second * self._gpu_seconds[name]) / np.nanmean(tokens)
                self.answers.costs[rows] = self._by_the_call[rows] + a_token * tokens

    def _time(self) -> None:
        assert self.answers.timed_alone is not None
        for name in self._changed & self._rows_of.keys():
            rows, is_local = self._rows_of[name], isinstance(self._workload.roster.models.get(name), LocalModelConfig)
            figures = (each[rows] for each in (self._recorded, self._loads, self._tokens))
            self.answers.seconds[rows] = fair_seconds(*figures, is_batched=is_local)
            self.answers.timed_alone[rows] = (self._loads[rows] <= ALONE).sum(axis=1)
        self._changed.clear()
