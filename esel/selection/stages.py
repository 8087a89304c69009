"""One selection from start to finish, free of I/O: warm up, choose, and check on held-out tasks."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from esel.core.errors import plural
from esel.core.outcomes import MISSED, UNASKED, Cells, Floats, Indices
from esel.core.policy import Policy
from esel.core.result import Result
from esel.selection.check import Player, asked_by, check
from esel.selection.estimation import Scorecard
from esel.selection.feedback.answers import Answers
from esel.selection.feedback.board import BinaryBoard, Board
from esel.selection.feedback.pair_board import PairBoard
from esel.selection.feedback.protocol import Asking, Batch, Ending, Estimates, Exhausted, Meter, RecordedOutcomes
from esel.selection.objectives.players import CommitteePlayer, EveryMember
from esel.selection.planner import BudgetPlanner
from esel.selection.previous import PREVIOUS
from esel.selection.problem import Problem
from esel.selection.results.alignment import MOST_TASKS, misaligned, set_aside
from esel.selection.results.builder import Evidence, report
from esel.selection.results.shipped import shipped
from esel.selection.results.switching import with_previous
from esel.selection.selectors.estimates import best_single, best_singles, fill_seats
from esel.selection.selectors.registry import Selector, selector_for
from esel.selection.selectors.transitivity import spot_check

FEW_HELD_OUT = 30  # below this a 95% interval can be wider than 35 points
MAX_REPLANS = 4
GUESS = "The budget buys less than one query a candidate, so the committee is a guess."
FEW_ROUNDS = "max_rounds ended the choice with most of its budget unspent. Raise max_rounds."
ONLY_ONE = Ending(False, True, "Only one committee is possible.")
CHECKING = "held-out check"

WarmUpSteps = Callable[[Board], Asking[None]]


class Selection:
    """Owns the boards and the meter. It runs the selector within what the planner allows, and then the check."""

    def __init__(self, problem: Problem, planner: BudgetPlanner) -> None:
        self.problem, self._planner, settings = problem, planner, problem.settings
        m, split, calls_per_query = len(problem.candidates), problem.n_selection, problem.calls_per_query
        self.meter = Meter(planner.calls(), problem.max_rounds or math.inf, contenders=m)
        self.meter.overlaps = problem.is_async and not problem.max_rounds
        # What is bought early and not needed would take from a count or from dollars, and so change decisions.
        self.meter.buys_ahead = problem.is_async and (settings.budget is None or problem.time_cap is not None)
        kind = PairBoard if problem.pairwise else BinaryBoard
        self.board: Board = kind(m, split, self.meter, calls_per_query)
        self.board.committee += problem.included
        self._held_out: Board = kind(m, problem.n_holdout, self.meter, calls_per_query, split)
        self._phase = ""
        self._free = 0
        self.checked_on: Scorecard | None = None  # once the held-out check is over
        self.previous_on: Scorecard | None = None  # the previous choice's, on the same tasks
        self._forecast: list[str] = []  # a warning that the check itself makes out of date
        self.warnings: list[str] = []

    @property
    def stage(self) -> str:
        k, played = self.problem.settings.k, self.board.estimates.lottery
        if self.problem.method == "budgeted":  # it fills no seat before the others
            return self._phase or "choosing"
        seat = f"seat {min(len(self.board.committee) + 1, k)} of {k}"
        return self._phase or (f"minimax round {len(played) + 1}, {seat}" if self.problem.method == "minimax" else seat)

    @property
    def leaders(self) -> list[int]:
        """Those that are seated, or that the selector now expects to seat. There may be fewer than k."""
        is_chosen = self._phase == CHECKING
        return list(dict.fromkeys([*self.board.committee, *(() if is_chosen else self.meter.leaders)]))

    def learn(self, batch: Batch, outcomes: Cells) -> None:
        """Take outcomes that are free."""
        for board in (self.board, self._held_out):
            tasks = batch.tasks - board.first_task
            own = (tasks >= 0) & (tasks < board.n_tasks)
            rivals = None if batch.rivals is None else batch.rivals[own]
            board.learn(Batch(batch.candidates[own], tasks[own], rivals), outcomes[own])
        self._free += len(outcomes)

    def use_scores(self, scores: Floats) -> None:
        """Under score feedback: where the driver puts each cell's score, before it gives that cell's outcome."""
        for board in (self.board, self._held_out):
            assert isinstance(board, BinaryBoard)
            board.scores = scores

    def use_answers(self, answers: Answers) -> None:
        """Under binary feedback: where the driver puts each cell's answer, before it gives that cell's outcome."""
        for board in (self.board, self._held_out):
            assert isinstance(board, BinaryBoard)
            board.answers = answers

    def have_answers(self, cells: list[tuple[int, ...]]) -> None:
        """Note which candidates' answers (row, column) a judge can have for free."""
        for board in (self.board, self._held_out):
            assert isinstance(board, PairBoard)
            for row, column in cells:
                if 0 <= (task := column - board.first_task) < board.n_tasks:
                    board.answered[task, row] = True

    def choose(self, selector: Selector | None = None) -> Asking[Ending]:
        """Fill the committee, however the caps fall."""
        problem, board = self.problem, self.board
        self._phase = ""
        if problem.settings.k in (len(board.committee), board.m) and problem.settings.min_k is None:
            ending = ONLY_ONE
        else:
            ending = yield from self._run(selector)
        yield from board.wait()
        if not board.estimates.is_complete:
            fill_seats(board, problem)
        if selector is None:
            ending = yield from self._check_judge(ending)
        self._warn_of_limits(ending)
        return ending

    def _warn_of_limits(self, ending: Ending) -> None:
        board, meter = self.board, self.meter
        if ending.limited and meter.rounds_left < 1 and meter.distinct < meter.budget < math.inf:
            self.warnings.append(FEW_ROUNDS)
        elif ending.limited and self._free + meter.distinct < board.m:
            self.warnings.append(GUESS)

    def _run(self, selector: Selector | None) -> Asking[Ending]:
        problem, meter = self.problem, self.meter
        selector = selector or selector_for(problem)
        try:
            if not (reads := problem.settings.reads):
                return (yield from self._replanning(selector))
            # Reads cannot be taken back, so there is only one plan.
            meter.reads_left = reads
            with meter.limited_to(reads * problem.calls_per_query.of_task(2, 1)):
                return (yield from selector(self.board, problem))
        except Exhausted as cap:
            # A cut can leave queries that were bought ahead, and are read only to fill the seats.
            unread = meter.distinct - meter.committee_reads - meter.candidate_reads - meter.check_reads
            meter.candidate_reads += int(max(0, min(unread, meter.reads_left)))
            return Ending(True, False, f"The paper's guarantee no longer applies: {cap} cut the run short.")
        finally:
            self.board.ahead = None

    def _replanning(self, selector: Selector) -> Asking[Ending]:
        """Run a selector, and if it planned with too wrong a price, run it again. What it has bought is then free."""
        board, meter, planner = self.board, self.meter, self._planner
        for replans_left in range(MAX_REPLANS, -1, -1):
            planner.replan()
            self._update_meter()
            board.committee[:], board.estimates, rounds = self.problem.included, Estimates(), meter.rounds
            try:
                with closing(selector(board, self.problem)) as steps:
                    batch = next(steps)
                    while not (replans_left and meter.rounds_left and planner.should_replan()):
                        batch = steps.send((yield batch))
            except StopIteration as end:
                ending: Ending = end.value
                if not (ending.limited and meter.rounds_left and meter.rounds > rounds and planner.is_underspent()):
                    break
        return ending

    def _update_meter(self, paid: int = 0) -> None:
        """`paid` is what the board is about to take off."""
        self.meter.allow(self._planner.calls(), paid)
        self.meter.prices = self._planner.relative_prices()

    def alternatives(self) -> dict[str, list[int]]:
        """The obvious choices that the committee is compared with."""
        committee = self.board.committee
        singles = best_singles(self.board, self.problem)[: len(committee)]
        # After the best, they are asked in the committee's order, so that the check pays once for both.
        singles[1:] = dict.fromkeys([*(row for row in committee if row in singles[1:]), *singles[1:]])
        others = {"top-k": [] if self.problem.challenge else singles, "included": self.problem.included}
        if previous := self.problem.askable_previous:
            others[PREVIOUS] = self.problem.rows(previous.members)
        return {name: rows for name, rows in others.items() if rows}

    def steps(self, warm_up: WarmUpSteps | None) -> Asking[Result]:
        """A whole live run, in which the check is paid for too. After each round, the meter shows what is left."""
        steps = self._steps(warm_up)
        self._planner.reprice()  # free answers may have shown what calls cost
        self._update_meter()
        try:
            batch = next(steps)
            while True:
                reply = yield batch
                self._planner.reprice()
                self._update_meter(reply.paid)
                batch = steps.send(reply)
        except StopIteration as end:
            challengers = self.problem.challenge.challengers if self.problem.challenge else []
            result = replace(end.value, challengers=challengers)
            return with_previous(result, self.problem, self.checked_on, self.previous_on)

    def _steps(self, warm_up: WarmUpSteps | None) -> Asking[Result]:
        problem, board, meter = self.problem, self.board, self.meter
        check_rounds = 0
        if problem.n_holdout and 1 < meter.rounds_left < math.inf:
            check_rounds = problem.objective.check_rounds(meter.rounds_left, problem.settings.k)
        meter.rounds_left -= check_rounds
        if problem.is_async:  # an empty round, to be told of the models
            yield from board.submit(np.arange(0), np.arange(0))
        if warm_up and meter.rounds_left > 1:
            self._phase = "warm-up"
            with suppress(Exhausted):
                yield from warm_up(board)
            meter.check_reads = meter.distinct + meter.pending
        self._forewarn(self._planner.check_calls())  # now that some calls have shown their cost
        return (yield from self._conclude((yield from self._choose_among_aligned()), check_rounds))

    def _conclude(self, ending: Ending, check_rounds: int) -> Asking[Result]:
        problem, board, meter = self.problem, self.board, self.meter
        if problem.pairwise and not ending.guaranteed and board.estimates.gap is None:
            board.estimates.withdraw_claims()  # the judge was not checked
        chosen_on, others, cards = (yield from self._value(ending)), self.alternatives(), list[Scorecard]()
        self._phase, meter.contenders = CHECKING, problem.settings.k
        meter.rounds_left += check_rounds
        if problem.settings.holdout:
            players = problem.objective.players(self._held_out, [board.committee, *others.values()])
            if problem.settings.holdout_members == "all" and not problem.objective.has_rivals:
                players.append(EveryMember(self._held_out, board.committee))
            yield from self._check(players)
            count = players[0].finished()
            cards = [self._played(player, count) for player in players[: 1 + len(others)]]
            self._warn_of_check(count)
        evidence = self._evidence(chosen_on, others, cards)
        if cards and isinstance(self._held_out, BinaryBoard):
            self._add_best_single(self._held_out, evidence, np.arange(len(cards[0].tasks)))
        return report(problem, board, ending, evidence, self.warnings)

    def measure_on(self, record: RecordedOutcomes, ending: Ending) -> Result:
        """The ending where every outcome is on record, so that measuring is free and exact."""
        problem, board, objective = self.problem, self.board, self.problem.objective
        split, committee = problem.n_selection, board.committee

        def measured(rows: Sequence[int], tasks: slice) -> Scorecard:
            card = objective.scorecard((record.covers(row, tasks) for row in rows), problem.tasks[tasks])
            return replace(card, rates=card.rates + np.nan) if objective.is_unmeasured(card.rates, rows) else card

        def lottery_value(tasks: slice) -> float:
            played = [tuple(rows) for rows, _, _ in board.estimates.lottery]
            rates = {rows: measured(rows, tasks).rates for rows in set(played)}
            return float(np.fmin.reduce(np.mean([rates[rows] for rows in played], axis=0)))

        if problem.settings.holdout or problem.feedback == "binary":
            board.estimates.singles = np.argsort(-record.merit(split), kind="stable").tolist()
        others, cards = {}, []
        if problem.settings.holdout:
            others = self.alternatives() | {"best-single": [best_single(board)]}
            cards = [measured(rows, slice(split, None)) for rows in [committee, *others.values()]]
            self.warnings += few_held_out(problem, problem.n_holdout, "had")
        evidence = replace(self._evidence(measured(committee, slice(split)), others, cards), complete=True)
        if isinstance(board, BinaryBoard) and not (problem.audited or problem.scored):
            best, first = best_single(board), split if problem.n_holdout else 0
            cells = np.vstack([record.covers(row, slice(first, None)) for row in [*committee, best]])
            evidence.shipped = shipped(problem, committee, best, cells, board.answers, first)
        if board.estimates.lottery:
            held_out = lottery_value(slice(split, None)) if problem.n_holdout else None
            evidence.lottery_values = lottery_value(slice(split)), held_out
        return report(problem, board, ending, evidence, self.warnings)

    def _evidence(self, chosen_on: Scorecard, others: dict[str, list[int]], cards: list[Scorecard]) -> Evidence:
        """The held-out `cards` are the committee's, and then those of as many of the `others` as were checked."""
        compared = {name: (rows, card) for (name, rows), card in zip(others.items(), cards[1:], strict=False)}
        self.checked_on = cards[0] if cards else None
        self.previous_on = compared[PREVIOUS][1] if PREVIOUS in compared else None
        return Evidence(chosen_on, self.checked_on, compared)

    def _check_judge(self, ending: Ending) -> Asking[Ending]:
        """Before anything is claimed under pairwise feedback."""
        if not isinstance(self.board, PairBoard) or ending is ONLY_ONE:
            return ending
        if not ending.guaranteed and self.board.estimates.gap is None:
            return ending
        self._phase = "checking the judge"
        return (yield from spot_check(self.board, self.problem.settings.seed, ending))

    def _choose_among_aligned(self) -> Asking[Ending]:
        """A misaligned candidate shows only once outcomes are in. The choice is then made again from those."""
        problem, before = self.problem, len(self.warnings)
        ending = yield from self.choose()
        if not isinstance(board := self.board, BinaryBoard):
            return ending
        tasks = np.flatnonzero((board.cells >= MISSED).sum(axis=0) > 1)[:MOST_TASKS]
        cells, groups = board.cells[:, tasks], [problem.tasks[task].group for task in tasks.tolist()]
        suspects = misaligned(np.where(cells >= MISSED, cells, np.nan), problem.candidates, groups)
        kept = [problem.candidates[row] for rows in [problem.included, *problem.audited] for row in rows]
        # The calls are paid for, so where nobody can be spared a result is still better than an error.
        kept = kept if len(suspects) <= board.m - problem.settings.fewest else suspects
        left_out, warnings = set_aside(suspects, kept, board.m)
        if rows := problem.rows(left_out):
            board.cells[rows] = MISSED  # so that no selector asks or chooses them
            if board.scores is not None:
                board.scores[rows] = 0
            if board.answers is not None:
                board.answers.ballots[rows] = 0
            if set(rows) & set(self._relied_on()):
                del self.warnings[before:]
                board.committee[:], board.estimates = problem.included, Estimates()
                ending = yield from self.choose()
        self.warnings += warnings
        return ending

    def _relied_on(self) -> list[int]:
        return self.board.committee

    def _is_untried(self, ending: Ending) -> bool:
        """Whether the committee was seated without a query, and so has no value yet."""
        return not (ending.limited or self.meter.candidate_reads)

    def _value(self, ending: Ending) -> Asking[Scorecard]:
        """The committee on the selection tasks."""
        problem, board = self.problem, self.board
        if self._is_untried(ending):
            (player,) = problem.objective.players(board, [board.committee])
            yield from check([player])
            return self._played(player, player.finished())
        known = problem.objective.known_outcomes(board, board.committee, np.arange(board.n_tasks))
        return problem.objective.scorecard(known, problem.tasks[: board.n_tasks])

    def _played(self, player: CommitteePlayer, count: int) -> Scorecard:
        objective, first = self.problem.objective, player.board.first_task
        return objective.scorecard(
            objective.played(player, np.arange(count)), self.problem.tasks[first : first + count]
        )

    def _check(
        self, players: Sequence[Player], policy: Policy | None = None, *, every_member: bool = False
    ) -> Asking[None]:
        problem = self.problem
        self._planner.begin_check(asked_by(players))
        self._update_meter()
        members = [problem.candidates[row] for row in self.board.committee]
        if problem.challenge and problem.previous and problem.previous.is_same_as(members, policy):
            self.meter.allow(0)  # there is nothing to compare
        # Where a round costs more than its calls, all members are asked at once. A cut then costs little.
        yield from check(players, hurried=every_member or self._planner.costs.charges_time)

    def _add_best_single(self, board: BinaryBoard, evidence: Evidence, tasks: Indices) -> None:
        """From what the check has bought anyway. A part of its outcomes would not be a fair sample."""
        problem, best = self.problem, best_single(self.board)
        if (board.block([best], tasks) != UNASKED).all():
            links = problem.objective.known_outcomes(board, [best], tasks)
            held_out = problem.tasks[problem.n_selection :][: len(tasks)]
            evidence.others["best-single"] = [best], problem.objective.scorecard(links, held_out)
        cells = board.block([*self.board.committee, best], tasks)
        evidence.shipped = shipped(problem, self.board.committee, best, cells, board.answers, board.first_task)

    def _forewarn(self, calls: float) -> None:
        problem = self.problem
        free = len(np.unique(self._held_out.outcomes()[1] // (self.board.m if problem.pairwise else 1)))
        self._forecast = few_held_out(problem, held_out_tasks(problem, calls, free))
        self.warnings += self._forecast

    def _drop_forecast(self) -> None:
        self.warnings[:] = [warning for warning in self.warnings if warning not in self._forecast]

    def _warn_of_check(self, tasks: int) -> None:
        self._drop_forecast()
        if tasks or not self.problem.n_holdout:
            self.warnings += few_held_out(self.problem, tasks, "had")
        else:
            self.warnings.append(
                "Nothing was left to check this committee on held-out tasks. Raise budget or max_rounds and "
                "run again; paid answers are reused."
            )


def held_out_tasks(problem: Problem, calls: float, free: int = 0) -> int:
    """About how many these calls can check, beside the free ones."""
    each = problem.holdout_calls / max(1, problem.n_holdout) / 2
    return int(min(problem.n_holdout, free + calls / max(1, each)))


def few_held_out(problem: Problem, tasks: int, verb: str = "will have about") -> list[str]:
    if not problem.settings.holdout or tasks >= FEW_HELD_OUT:
        return []
    fix = "Add tasks or raise holdout" if tasks == problem.n_holdout else "Raise budget or holdout_budget"
    return [f"The held-out check {verb} {plural(tasks, 'task')}, too few to tell much. {fix}."]
