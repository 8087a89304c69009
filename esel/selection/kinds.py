"""Which kind of selection a problem needs."""

from esel.selection.audit import Auditing
from esel.selection.planner import BudgetPlanner
from esel.selection.policy.stages import PolicySelection
from esel.selection.problem import Problem
from esel.selection.stages import Selection


def selection_for(problem: Problem, planner: BudgetPlanner) -> Selection:
    if problem.promise:
        from esel.selection.policy.recheck import Rechecking  # it loads SciPy

        return Rechecking(problem, planner)
    if problem.settings.for_policy:
        return PolicySelection(problem, planner)
    return (Auditing if problem.audited else Selection)(problem, planner)
