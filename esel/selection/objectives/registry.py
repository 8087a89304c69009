"""The objectives that there are."""

from esel.core.errors import InputError, suggest
from esel.core.settings import POLICY_GOALS
from esel.selection.objectives.base import Objective
from esel.selection.objectives.best_score import BestScore
from esel.selection.objectives.max_coverage import Coverage
from esel.selection.objectives.worst_rival import Theta

OBJECTIVES: list[Objective] = [Coverage(), Theta(), BestScore()]


def objective_for(feedback: str, setting: str = "coverage") -> Objective:
    """By the `objective` setting. A policy's members are measured as a committee's are by default."""
    wanted, own = "coverage" if setting in POLICY_GOALS else setting, [o for o in OBJECTIVES if o.feedback == feedback]
    if found := next((each for each in own if each.setting == wanted), None):
        return found
    known = [*(each.setting for each in own), *POLICY_GOALS]
    raise InputError.about("objective", f"{setting!r} is not one for {feedback} feedback. {suggest(setting, known)}")
