"""One selection from start to finish, free of I/O: warm up, choose, and check on held-out tasks."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from esel.budget import Allowance
from esel.problem import Problem
from esel.reporting import Evidence, report
from esel.result import Result
from esel.scorecard import score
from esel.selectors import Selector, selector_for
from esel.selectors.board import BinaryBoard, Board
from esel.selectors.checking import check, direct_links
from esel.selectors.estimates import best_singles, fill_seats
from esel.selectors.pair_board import PairBoard
from esel.selectors.protocol import Asking, Batch, Cells, Ending, Exhausted, Meter

FEW_HELD_OUT = 30  # below this a 95% interval can be wider than 35 points

WarmUp = Callable[[Board], Asking[None]]


class Selection:
    def __init__(self, problem: Problem, allowance: Allowance) -> None:
        self.problem, self._allowance, settings = problem, allowance, problem.settings
        m, split, prices = len(problem.candidates), problem.n_selection, problem.prices
        self.meter = Meter(allowance.selection, settings.max_rounds or math.inf, contenders=m)
        kind = BinaryBoard if problem.feedback == "binary" else PairBoard
        self.board: Board = kind(m, split, self.meter, prices)
        self.board.committee += problem.included
        self._held_out: Board = kind(m, problem.n_holdout, self.meter, prices, split)
        self._phase = ""
        self._free = 0
        self.warnings: list[str] = []

    @property
    def stage(self) -> str:
        k, played = self.problem.settings.k, self.board.findings.lottery
        seat = f"seat {min(len(self.board.committee) + 1, k)} of {k}"
        return self._phase or (f"minimax round {len(played) + 1}, {seat}" if self.problem.method == "minimax" else seat)

    def learn(self, batch: Batch, outcomes: Cells) -> None:
        """Take outcomes that are free."""
        for board in (self.board, self._held_out):
            tasks = batch.tasks - board.first_task
            own = (tasks >= 0) & (tasks < board.n_tasks)
            rivals = None if batch.rivals is None else batch.rivals[own]
            board.learn(Batch(batch.candidates[own], tasks[own], rivals), outcomes[own])
        self._free += len(outcomes)

    def have_answers(self, cells: list[tuple[int, ...]]) -> None:
        """Note which candidates' answers (row, column) a judge can have for free."""
        for board in (self.board, self._held_out):
            assert isinstance(board, PairBoard)
            for row, column in cells:
                if 0 <= (task := column - board.first_task) < board.n_tasks:
                    board.answered[task, row] = True

    def choose(self, selector: Selector | None = None) -> Asking[Ending]:
        """Fill the committee, however the caps fall."""
        problem, board, meter = self.problem, self.board, self.meter
        if self._free + meter.distinct + meter.budget < board.m and not problem.audited:
            self.warnings.append("The budget buys less than one query a candidate, so the committee is a guess.")
        if reads := problem.settings.reads:
            meter.reads_left, meter.budget = reads, min(meter.budget, reads * problem.prices.of_task(2, 1))
        try:
            if problem.settings.k in (len(board.committee), board.m) and not problem.audited:
                ending = Ending(False, True, "Only one committee is possible.")
            else:
                self._phase = "audit" if problem.audited else ""
                ending = yield from (selector or selector_for(problem))(board, problem)
        except Exhausted as cap:
            ending = Ending(True, False, f"The paper's guarantee no longer applies: {cap} cut the run short.")
            # A cut can leave queries that were bought ahead, and are read only to fill the seats.
            unread = meter.distinct - meter.committee_reads - meter.candidate_reads - meter.check_reads
            meter.candidate_reads += int(max(0, min(unread, meter.reads_left)))
        if not problem.audited:
            fill_seats(board, problem)
        elif ending.limited:
            self.warnings.append("A cap cut the audit short, so its interval is wider than asked. Raise the budget.")
        return ending

    def alternatives(self) -> dict[str, list[int]]:
        """The obvious choices that the committee is compared with."""
        others = {"top-k": best_singles(self.board, self.problem), "included": self.problem.included}
        return {name: rows for name, rows in others.items() if rows}

    def steps(self, warm_up: WarmUp | None) -> Asking[Result]:
        """A whole live run, in which the check costs money too."""
        problem, board, meter = self.problem, self.board, self.meter
        self._forewarn()
        check_rounds = 0.0
        if problem.n_holdout and 1 < meter.rounds_left < math.inf:
            roomy = problem.feedback == "pairwise" and meter.rounds_left >= 8 * problem.settings.k
            check_rounds = 2 * problem.settings.k if roomy else 1
        meter.rounds_left -= check_rounds
        if warm_up and meter.rounds_left > 1:
            self._phase = "warm-up"
            with suppress(Exhausted):
                yield from warm_up(board)
            meter.check_reads = meter.distinct
        ending = yield from self.choose()
        committee = board.committee
        if ending.limited or problem.audited or meter.candidate_reads:
            chosen_on = score(direct_links(board, committee, np.arange(board.n_tasks)), problem.tasks[: board.n_tasks])
        else:  # seated untried, it has no value yet
            (links,) = yield from check(board, [committee])
            chosen_on = score(links, problem.tasks[: links[0].shape[1]])

        self._phase, meter.contenders = "held-out check", problem.settings.k
        meter.rounds_left += check_rounds
        meter.budget = min(self._allowance.holdout, meter.room)
        evidence = Evidence(chosen_on)
        if problem.settings.holdout:
            others = self.alternatives()
            cards = yield from check(self._held_out, [committee, *others.values()])
            held_out = problem.tasks[problem.n_selection :]
            evidence.checked_on, *rest = (score(card, held_out[: card[0].shape[1]]) for card in cards)
            evidence.others = {name: (rows, card) for (name, rows), card in zip(others.items(), rest, strict=False)}
            if held_out and not evidence.checked_on.tasks:
                self.warnings.append(
                    "Nothing was left to check this committee on held-out tasks. Raise budget or max_rounds and "
                    "run again; paid answers are reused."
                )
        return report(problem, board, ending, evidence, self.warnings)

    def _forewarn(self) -> None:
        problem = self.problem
        if not problem.settings.holdout:
            return
        free = len(np.unique(self._held_out.outcomes()[1] // (1 if problem.feedback == "binary" else self.board.m)))
        each = problem.holdout_calls / max(1, problem.n_holdout) / 2
        likely = int(min(problem.n_holdout, free + self._allowance.holdout / max(1, each)))
        if likely < FEW_HELD_OUT:
            fix = "Add tasks or raise holdout" if likely == problem.n_holdout else "Raise budget or holdout_budget"
            self.warnings.append(f"The held-out check will have about {likely} tasks, too few to tell much. {fix}.")
