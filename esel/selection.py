"""One selection from start to finish, free of I/O: warm up, choose, check on held-out tasks, report."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress

from esel.budget import Allowance
from esel.problem import Problem, TaskLabel
from esel.result import Group, Guarantee, Holdout, Member, Queries, Result
from esel.selectors import SELECTORS, holdout
from esel.selectors.board import MISSED, UNKNOWN, Asking, Board, Cells, Ending, Exhausted, Meter
from esel.selectors.estimates import fill_seats, gains

FEW_HELD_OUT = 30  # below this a 95% interval can be wider than 35 points

WarmUp = Callable[[Board], Asking[None]]


class Selection:
    """`steps()` is the generator to drive. `cells` holds the outcomes that are free, and is filled in."""

    def __init__(self, problem: Problem, cells: Cells, allowance: Allowance, warm_up: WarmUp | None) -> None:
        self._problem, self._allowance, self._warm_up = problem, allowance, warm_up
        self.meter = Meter(budget=allowance.selection, contenders=len(problem.candidates))
        split = problem.n_selection
        self._board = Board(cells[:, :split], self.meter, committee=problem.included)
        self._held_out = Board(cells[:, split:], self.meter, split, self._board.committee)
        self._phase = ""
        self.warnings = self._forewarnings()

    @property
    def stage(self) -> str:
        k = self._problem.settings.k
        return self._phase or f"seat {min(len(self._board.committee) + 1, k)} of {k}"

    def steps(self) -> Asking[Result]:
        settings, meter = self._problem.settings, self.meter
        rounds = settings.max_rounds or math.inf
        check_rounds = int(self._problem.n_holdout > 0 and rounds > 1)
        meter.rounds_left = rounds - check_rounds
        if self._warm_up and meter.rounds_left > 1:
            self._phase = "warm-up"
            with suppress(Exhausted):
                yield from self._warm_up(self._board)
            meter.check_reads, self._phase = meter.distinct, ""
        ending = yield from self._choose()
        # A cut can leave cells that were bought ahead and then read only to fill the seats.
        meter.candidate_reads = max(meter.candidate_reads, meter.distinct - meter.committee_reads - meter.check_reads)
        self._phase, meter.contenders = "held-out check", settings.k
        meter.rounds_left += check_rounds
        meter.budget = min(self._allowance.holdout, meter.room)
        checked = yield from holdout.check(self._held_out, at_once=settings.max_rounds is not None)
        return self._result(ending, checked)

    def _choose(self) -> Asking[Ending]:
        settings, board = self._problem.settings, self._board
        try:
            if settings.k in (len(board.committee), len(board.cells)):
                ending = Ending(False, True, "Only one committee is possible.")
                fill_seats(board, settings.k)
            else:
                ending = yield from SELECTORS[settings.chosen_method](board, settings)
        except Exhausted as cap:
            ending = Ending(True, False, f"The paper's guarantee no longer applies: {cap} cut the run short.")
        fill_seats(board, settings.k)
        if not ending.limited:
            yield from self._measure_unseen()
        return ending

    def _measure_unseen(self) -> Asking[None]:
        """Test a committee that was seated without any trial, so that it has a value to report."""
        board = self._board
        if self.meter.candidate_reads == 0:
            yield from holdout.check(board, at_once=self._problem.settings.max_rounds is not None)

    def _forewarnings(self) -> list[str]:
        problem, allowance = self._problem, self._allowance
        warnings = []
        seen = int((self._board.cells >= MISSED).sum())
        if seen + allowance.selection < len(problem.candidates):
            warnings.append("The budget buys less than one query a candidate, so the committee is a guess.")
        free = int((self._held_out.cells >= MISSED).any(axis=0).sum())
        sure = int(min(problem.n_holdout, free + min(allowance.holdout, problem.grid) // problem.settings.k))
        if problem.settings.holdout and sure < FEW_HELD_OUT:
            fix = "Add tasks or raise holdout" if sure == problem.n_holdout else "Raise budget or holdout_budget"
            warnings.append(f"The held-out check can count on only {sure} tasks, too few to tell much. {fix}.")
        return warnings

    def _result(self, ending: Ending, checked: int) -> Result:
        problem, meter, committee = self._problem, self.meter, self._board.committee
        chosen_on = self._board.cells[committee]
        checked_on = self._held_out.cells[committee, :checked]
        labels = problem.tasks[problem.n_selection :][:checked]
        status = self._held_out.status()[:checked]
        adds, holdout_adds = gains(chosen_on), gains(checked_on)
        report = None
        if problem.settings.holdout:
            interval = holdout.interval(status, [task.unit for task in labels])
            report = Holdout(checked, _coverage(checked_on), interval, int((status == UNKNOWN).sum()))
        if problem.n_holdout and not checked:
            self.warnings.append(
                "Nothing was left to check this committee on held-out tasks. Raise budget or max_rounds and "
                "run again; paid answers are reused."
            )
        reads = (meter.candidate_reads, meter.committee_reads, meter.check_reads)
        names = [problem.candidates[row] for row in committee]
        return Result(
            committee=names,
            value=_coverage(chosen_on) or 0.0,
            feedback="binary",
            method=problem.settings.chosen_method,
            stopped="budget" if ending.limited else "done",
            queries=Queries(meter.distinct, sum(reads), meter.rounds, *reads),
            holdout=report,
            members=[
                Member(name, add, held if checked else None)
                for name, add, held in zip(names, adds, holdout_adds, strict=True)
            ],
            guarantee=Guarantee(ending.guaranteed, ending.statement),
            groups=_groups(problem.tasks[: problem.n_selection], chosen_on, labels, checked_on),
            warnings=self.warnings,
        )


def _coverage(members: Cells) -> float | None:
    """Rounded so that the sum of the gains is the plain ratio where every cell is known."""
    return round(sum(gains(members)), 12) if (members >= MISSED).any() else None


def _groups(
    selection: Sequence[TaskLabel], chosen_on: Cells, held_out: Sequence[TaskLabel], checked_on: Cells
) -> list[Group]:
    columns: defaultdict[str, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for side, tasks in enumerate((selection, held_out)):
        for column, task in enumerate(tasks):
            if task.group is not None:
                columns[task.group][side].append(column)
    return [
        Group(name, _coverage(chosen_on[:, seen]), len(held), _coverage(checked_on[:, held]))
        for name, (seen, held) in sorted(columns.items())
    ]
