"""Which kind of selection a problem needs."""

from esel.auditing import Auditing
from esel.planner import BudgetPlanner
from esel.policy_selection.selection import PolicySelection
from esel.problem import Problem
from esel.selection import Selection


def selection_for(problem: Problem, planner: BudgetPlanner) -> Selection:
    if problem.settings.for_policy:
        return PolicySelection(problem, planner)
    return (Auditing if problem.audited else Selection)(problem, planner)
