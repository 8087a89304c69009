"""The same question as an integer program for HiGHS. It shares no code with the searches, so it checks them."""

import math

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from esel.core.errors import RunStopped
from esel.selection.exact.instance import Incumbent, Question
from esel.selection.objectives.registry import objective_for

COST_LIMIT = 10_000  # costs are scaled to this limit, since HiGHS may overstep one by 1e-6, which a call can cost


def model(question: Question) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The variables are x (who is a member), y, and z (the value). Returns the rows that say "at most 0".

    For coverage, y[t] <= the members that solve t, and z <= the sum of y. For theta each task has one y for each
    of its score levels: it is at most the y of the level above plus the members at this level. Then z <= the sum,
    over tasks, of the y at a rival's level, for every rival.
    """
    scores = question.scores
    m, n = scores.shape
    if question.feedback == "binary":
        supply, demand = sparse.csr_array(scores.T.astype(float)), sparse.csr_array(np.ones((1, n)))
        chain = sparse.csr_array((n, n))
    else:
        levels = [np.unique(column, return_inverse=True)[1] for column in scores.T]
        ends = np.cumsum([level.max() + 1 for level in levels])
        y = np.concatenate([level + end - level.max() - 1 for level, end in zip(levels, ends, strict=True)])
        supply = sparse.csr_array((np.ones(m * n), (y, np.tile(np.arange(m), n))))
        demand = supply.T.tocsr()
        below_top = np.setdiff1d(np.arange(ends[-1]), ends - 1)
        chain = sparse.csr_array((np.ones(len(below_top)), (below_top, below_top + 1)), shape=(ends[-1], ends[-1]))
    size, rivals = chain.shape[0], demand.shape[0]
    covering = sparse.hstack([-supply, sparse.eye_array(size) - chain, sparse.csr_array((size, 1))])
    counting = sparse.hstack([sparse.csr_array((rivals, m)), -demand, sparse.csr_array(np.ones((rivals, 1)))])
    return sparse.csr_array(covering), sparse.csr_array(counting)


def solve(question: Question, seconds: float = math.inf) -> Incumbent:
    m, n = question.scores.shape
    covering, counting = model(question)
    width = covering.shape[1]
    lower, upper, whole, gain, seats = np.zeros((5, width))
    upper[:], upper[-1], whole[:m], whole[-1], gain[-1] = 1, n, 1, 1, -1
    lower[question.included], seats[question.free] = 1, 1
    rules = [LinearConstraint(rows, ub=0) for rows in (covering, counting)]
    rules.append(LinearConstraint(seats, question.seats, question.seats))
    if question.costs is not None:
        affordable = question.costs <= question.spare
        upper[question.free] = affordable[question.free]
        costs = COST_LIMIT * affordable * question.costs / (question.spare or 1)
        rules.append(LinearConstraint(seats * np.pad(costs, (0, width - m)), ub=COST_LIMIT))
    result = milp(
        gain,
        constraints=rules,
        integrality=whole.astype(int),
        bounds=Bounds(lower, upper),
        options={"mip_rel_gap": 0, "time_limit": seconds},
    )
    if result.x is None:
        raise RunStopped(f"HiGHS found no committee: {result.message}")
    members = [row for row in question.free.tolist() if result.x[row] > 0.5]
    count = round(n * objective_for(question.feedback).value(question.scores, [*question.included, *members]))
    return Incumbent(members, count, max(count, math.floor(min(n, 1e-6 - result.mip_dual_bound))))
