"""The stages of a selection that chooses a policy."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from esel.core.errors import joined, plural
from esel.core.outcomes import SOLVED, Cells
from esel.core.policy import Policy
from esel.core.result import JudgeTally, Rejected, Result
from esel.selection.feedback.board import BinaryBoard
from esel.selection.feedback.protocol import Asking, Batch, Ending, Exhausted, Meter, RecordedOutcomes
from esel.selection.policy.embedding import embed
from esel.selection.policy.imputation import MAX_TASKS, cell_costs
from esel.selection.policy.player import PolicyPlayer
from esel.selection.policy.probing import probe
from esel.selection.policy.proposals import single
from esel.selection.policy.regression import TextModel
from esel.selection.policy.result import Measured, policy_result, search_warnings, tally_of
from esel.selection.policy.selector import Choice, choice_on, choose_policy
from esel.selection.policy.verdict import blind_judge, can_fall_back, contradiction, indifferent_judge, lack_of_evidence
from esel.selection.selectors.registry import Selector
from esel.selection.selectors.safeguards import safeguarded
from esel.selection.stages import CHECKING, Selection

FOR_THE_JUDGE = 0.03  # tasks for each call of the budget, at most, on which the judge is tried


class PolicySelection(Selection):
    """Its selector only buys cells. The policy is then found on whatever was bought, however the caps fell."""

    board: BinaryBoard
    _held_out: BinaryBoard
    _noise: JudgeTally | None = None

    @property
    def stage(self) -> str:
        return self._phase or "choosing"

    @cached_property
    def _text(self) -> TextModel | None:
        problem, seed = self.problem, self.problem.settings.seed
        embedded = embed(problem.texts[: min(problem.n_selection, MAX_TASKS)], seed) if problem.texts else None
        return TextModel(embedded, seed) if embedded else None

    def choose(self, selector: Selector | None = None) -> Asking[Ending]:
        if self.problem.settings.max_latency and self.board.answers and self.board.answers.models:
            self._phase = "timing the models"
            yield from probe([self.board, self._held_out], self.board.answers.models)
        yield from self._try_the_judge()
        self._phase = ""
        ending = yield from self._run(selector or partial(safeguarded, partial(choose_policy, text=self._text)))
        yield from self.board.wait()
        self._choice = choice_on(self.board, self.problem, self._text)
        self.board.committee[:] = self.problem.rows(self._choice.policy.members)
        self._warn_of_limits(ending)
        self.warnings += search_warnings(self.problem, self._choice) + self._unanswered()
        return ending

    def _try_the_judge(self) -> Asking[None]:
        """On replies that are as good as each other. Anywhere else, the reference ties with itself."""
        problem, board, tasks = self.problem, self.board, np.arange(self.problem.retried)
        if not (problem.reference and problem.retried) or self._noise:
            return
        self._phase, rows = "trying the judge", problem.rows([problem.reference])
        self.meter.rounds_left += 1
        with suppress(Exhausted):
            yield from board.buy_block(rows, tasks[: int(FOR_THE_JUDGE * min(self.meter.budget, board.cells.size))])
        yield from board.wait()
        self._noise = tally_of(board.known_scores(rows, tasks))

    def _relied_on(self) -> list[int]:
        return [*self.board.committee, *self.problem.rows([self._choice.baseline])]

    def _unanswered(self) -> list[str]:
        board = self.board
        assert board.answers is not None
        silent = (board.cells == SOLVED) & (board.answers.ballots[:, : board.n_tasks] == 0)
        if not (self._choice.can_vote and silent.any()):
            return []
        name = self.problem.candidates[int(silent.sum(axis=1).argmax())]
        return [
            f"{plural(int(silent.sum()), 'right outcome')} came without an answer, such as from {name}. "
            "A policy has nothing to return for those, so they count as abstentions."
        ]

    def _players(self, board: BinaryBoard, baseline: str) -> list[PolicyPlayer]:
        policies = [self._choice.policy, Policy(single(baseline))]
        if previous := self.problem.askable_previous:
            policies.append(previous.policy)
        return [PolicyPlayer(policy, board, self.problem, can_vote=self._choice.can_vote) for policy in policies]

    def _conclude(self, ending: Ending, check_rounds: int) -> Asking[Result]:
        problem, meter, best = self.problem, self.meter, self._choice.baseline
        self._phase, meter.contenders = CHECKING, len(self.board.committee)
        meter.rounds_left += check_rounds
        players = self._players(self._held_out, best)
        if problem.settings.holdout:
            yield from self._check(players, self._choice.policy, every_member=problem.settings.holdout_members == "all")
            self._drop_forecast()
        return self._result(ending, self.board, players, best)

    def measure_on(self, record: RecordedOutcomes, ending: Ending) -> Result:
        """Measuring is free, so the policy is set against the whole table's best single, whatever the budget."""
        problem, split = self.problem, self.problem.n_selection
        rows, tasks = np.indices((self.board.m, len(problem.tasks))).reshape(2, -1)
        cells = record.answer(Batch(rows, tasks)).reshape(self.board.m, -1)
        chosen_on, held_out = (self._whole_board(cells, *span) for span in ((0, split), (split, len(problem.tasks))))
        assert chosen_on.answers is not None
        answered = (chosen_on.answers.ballots[:, :split] != 0) | (not self._choice.can_vote)
        scores = chosen_on.cells == SOLVED if chosen_on.scores is None else np.nan_to_num(chosen_on.scores[:, :split])
        right = (scores * answered).sum(axis=1)
        costs = np.nan_to_num(cell_costs(chosen_on, problem).mean(axis=1), nan=math.inf)
        best = problem.settings.baseline or problem.candidates[int(np.lexsort((costs, -right))[0])]
        return self._result(ending, chosen_on, self._players(held_out, best), best)

    def _whole_board(self, cells: Cells, first: int, end: int) -> BinaryBoard:
        board = BinaryBoard(len(cells), end - first, Meter(), self.problem.calls_per_query, first)
        board.cells, board.answers, board.scores = cells[:, first:end], self.board.answers, self.board.scores
        return board

    def _result(self, ending: Ending, chosen_on: BinaryBoard, players: list[PolicyPlayer], best: str) -> Result:
        """The chosen policy if the check allows it, and otherwise the baseline, which it also played."""
        problem, choice = self.problem, self._choice
        result = self._measured(ending, choice, chosen_on, players, best)
        doubt = contradiction(problem, result)
        if choice.policy.members != [best] and self.board.answers:
            doubt = blind_judge(self.board.answers.flipped) or doubt
        if doubt and can_fall_back(problem, result):
            reason = f"On the held-out tasks it {doubt}."
            self.warnings.append(
                f"The search preferred a policy of {joined(choice.policy.members)}. {reason} So {best} takes its place."
            )
            rejected, choice = Rejected(choice.policy, reason), choice.alone(best)
            alone = self._measured(ending, choice, chosen_on, [players[1], *players[1:]], best)
            result, doubt = replace(alone, rejected=rejected), ""
        if doubt:
            self.warnings.append(
                f"On the held-out tasks this policy {doubt}. The settings do not allow {best} alone in its place, "
                "so loosen include, max_cost or max_latency before you ship anything."
            )
            return replace(result, verdict="contradicted")
        lack = lack_of_evidence(problem, choice.found, self.checked_on)
        if choice.policy.members != [best] and self.board.answers:
            lack = lack or indifferent_judge(self.board.answers.flipped, self.board.scores)
        if lack:
            self.warnings.append(lack)
        return replace(result, verdict="unconfirmed" if lack else "ship", warnings=self.warnings)

    def _measured(
        self, ending: Ending, choice: Choice, chosen_on: BinaryBoard, players: list[PolicyPlayer], best: str
    ) -> Result:
        own = PolicyPlayer(choice.policy, chosen_on, self.problem, can_vote=choice.can_vote)
        measured = Measured(own.performance(chosen_on.n_tasks) if own.finished() == chosen_on.n_tasks else None, best)
        if self.problem.settings.holdout:
            count = players[0].finished()
            ours, theirs, *previous = (each.performance(min(count, each.finished())) for each in players)
            self.checked_on, self.previous_on = ours.card, previous[0].card if previous else None
            measured = replace(measured, checked_on=ours, best_checked_on=theirs, previous=next(iter(previous), None))
        result = policy_result(self.problem, self.board, ending, choice, measured, self.warnings)
        return replace(result, judge_noise=self._noise)
