"""The objectives that there are."""

from esel.errors import InputError, suggest
from esel.objectives.base import Objective
from esel.objectives.best_score import BestScore
from esel.objectives.max_coverage import Coverage
from esel.objectives.worst_rival import Theta
from esel.settings import POLICY_GOALS

OBJECTIVES: list[Objective] = [Coverage(), Theta(), BestScore()]


def objective_for(feedback: str, setting: str = "coverage") -> Objective:
    """By the `objective` setting. A policy's members are measured as a committee's are by default."""
    wanted, own = "coverage" if setting in POLICY_GOALS else setting, [o for o in OBJECTIVES if o.feedback == feedback]
    if found := next((each for each in own if each.setting == wanted), None):
        return found
    known = [*(each.setting for each in own), *POLICY_GOALS]
    raise InputError.about("objective", f"{setting!r} is not one for {feedback} feedback. {suggest(setting, known)}")
