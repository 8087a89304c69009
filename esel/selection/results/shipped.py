"""Coverage is a ceiling. This is what the same committee gets as a vote, or with its real checker.

It uses only the cells at hand. Those that were not bought are not a fair sample, so each figure is a range.
"""

from collections.abc import Sequence

import numpy as np

from esel.core.outcomes import MISSED, UNASKED, UNKNOWN, Cells, Floats
from esel.core.policy import Policy, Route, Scale
from esel.core.result import Shipped
from esel.selection.feedback.answers import Answers
from esel.selection.problem import Problem
from esel.selection.results.phrases import span
from esel.selection.results.vote_bounds import bounds, votes

LEVEL_WITHIN = 2  # tasks; a vote that is no further behind is not worth a warning


def shipped(
    problem: Problem, committee: list[int], best: int, cells: Cells, answers: Answers | None, first_task: int
) -> Shipped | None:
    """`cells` has a row for each member and then for the best single, and its columns begin at `first_task`."""
    if problem.feedback != "binary" or len(committee) < 2 or not (tasks := cells.shape[1]):
        return None
    vote = checked = None
    if answers is not None:
        ballots = answers.ballots[committee, first_task : first_task + tasks]
        if (ballots[cells[:-1] >= MISSED] > 0).any():
            vote = bounds(votes(np.where(ballots < 0, np.array(None), ballots).T.tolist(), cells[:-1])[0])
        signals = answers.signals[committee, first_task : first_task + tasks]
        if len(given := signals[(cells[:-1] >= MISSED) & ~np.isnan(signals)]) and np.isin(given, (0, 1)).all():
            checked = bounds(until_accepted(cells[:-1], signals))
    return Shipped(tasks, first_task > 0, vote, problem.candidates[best], bounds(cells[-1]), checked)


def until_accepted(cells: Cells, signals: Floats) -> Cells:
    """Of members x tasks, each task's outcome in that cascade. It is unknown if that needs more cells."""
    policy, outcomes = Policy(accepting(list(map(str, range(len(cells)))))), []
    for own, given in zip(cells.T.tolist(), np.where(np.isnan(signals), np.array(None), signals).T, strict=True):
        ballots = {str(seat): "a reply" if outcome != UNKNOWN else None for seat, outcome in enumerate(own)}
        decision = policy.decide(ballots.get, signal_of=dict(zip(ballots, given, strict=True)).get)
        is_played = all(own[int(seat)] != UNASKED for seat in decision.asked)
        outcomes.append(UNKNOWN if not is_played else MISSED if decision.member is None else own[int(decision.member)])
    return np.array(outcomes, dtype=np.int8)


def accepting(members: Sequence[str]) -> Route:
    """Asks in turn until a checker gives full marks. Failing that, the first of the best marked replies wins."""
    as_marked = Scale([0, 1], [0, 1])
    return Route(list(members), kind="cascade", stops=[1] * (len(members) - 1), scales=[as_marked] * len(members))


def worse_vote(figures: Shipped | None) -> list[str]:
    if not (figures and figures.vote):
        return []
    if round((figures.best_single_value[0] - figures.vote[1]) * figures.tasks) <= LEVEL_WITHIN:
        return []
    return [
        f"A vote of this committee is worse than {figures.best_single} alone: {span(figures.vote)} against "
        f"{span(figures.best_single_value)} on the {'held-out' if figures.held_out else 'selection'} tasks. Unless a "
        "checker will pick the answer, choose with objective: accuracy."
    ]
