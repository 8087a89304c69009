"""Coverage is a ceiling. This is what the same committee gets as a vote, beside the best single candidate.

It uses only the cells at hand. Those that were not bought are not a fair sample, so each figure is a range.
"""

import numpy as np

from esel.core.outcomes import MISSED, Cells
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
    vote = None
    if answers is not None:
        ballots = answers.ballots[committee, first_task : first_task + tasks]
        if (ballots[cells[:-1] >= MISSED] > 0).any():
            vote = bounds(votes(np.where(ballots < 0, np.array(None), ballots).T.tolist(), cells[:-1])[0])
    return Shipped(tasks, first_task > 0, vote, problem.candidates[best], bounds(cells[-1]))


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
