"""Each method's decisions are pinned, so that none changes by accident. A run that spans a change starts again.

`python -m tests.compatibility.test_decisions` rewrites the traces, after a change that is meant.
"""

import json
from pathlib import Path

import pytest

import esel
from esel.core.hashing import digest, uniform
from tests.support.tables import random_scores, random_table

TRACES = Path(__file__).parents[1] / "samples" / "decisions.json"
TABLES = {"binary": random_table(3, 9, 240), "pairwise": random_scores(3, 7, 120, levels=12)}
TABLES["score"] = TABLES["binary"] * (1 + random_scores(4, 9, 240, levels=4)) / 4
AUTO = {"tolerance": {"method": "auto", "tolerance": 0.05}, "async": {"method": "auto", "schedule": "async"}}
METHODS = {
    "binary": {
        "budgeted": {},
        "adaptive-greedy": {"epsilon": 0.9},
        "erm": {},
        "greedy": {},
        "top-k": {},
        "sampled-erm": {"reads": 2500},
        "uniform-greedy": {"reads": 900},
        "ucb-greedy": {"reads": 900},
        "adaptive-audit": {"epsilon": 0.2},
        "fixed-audit": {"epsilon": 0.2},
        "accuracy": {"objective": "accuracy", "method": "auto"},
        "cost": {"objective": "cost", "method": "auto"},
        **AUTO,
    },
    "pairwise": {
        "budgeted": {},
        "minimax": {"epsilon": 2, "minimax_rounds": 2, "max_rounds_per_step": 200},
        "weighted-greedy": {"epsilon": 2, "max_rounds_per_step": 200},
        "erm": {},
        "ptas": {},
        "top-k": {},
        "sampled-erm": {"reads": 1500},
        "adaptive-audit": {"epsilon": 0.3},
        "fixed-audit": {"epsilon": 0.3},
        **AUTO,
    },
    "score": {"budgeted": {"feedback": "score"}, "erm": {"feedback": "score"}},
}
BUDGETS = {"none": {}, "count": {"budget": 500}, "dollars": {"budget": "$6", "max_call_cost": 0.05}}
CASES = [f"{feedback} {method} {budget}" for feedback in METHODS for method in METHODS[feedback] for budget in BUDGETS]


def trace(case):
    """A hash of the calls in the order that they were made, and what came of them."""
    feedback, method, budget = case.split()
    table, calls = TABLES[feedback], []

    def outcome(task, a, b=None):
        calls.append([task, a, b])
        value = table[a, task] if b is None else table[a, task] - table[b, task]
        answer = "right" if value else (a + task) % 3
        return esel.Outcome(None if uniform(0, "unknown", str(calls[-1])) < 0.01 else value, 0.002 * (1 + a), answer)

    pool = map(range, table.shape)
    options = {
        "compare" if feedback == "pairwise" else "solves": outcome,
        **METHODS[feedback][method],
        **BUDGETS[budget],
    }
    if method.endswith("-audit"):
        result = esel.audit(*pool, [[0, 1], [2, 3]], method=method.removesuffix("-audit"), **options)
    else:
        result = esel.select(*pool, 3, **{"method": method, **options})
    checked = result.holdout.tasks if result.holdout else 0
    return f"{digest(calls)[:16]}: {len(calls)} calls, {result.queries.rounds} rounds, {result.committee}, {checked}"


@pytest.mark.parametrize("case", CASES)
def test_a_method_decides_as_it_did(case):
    assert trace(case) == json.loads(TRACES.read_text())[case]


if __name__ == "__main__":
    TRACES.write_text(json.dumps({case: trace(case) for case in CASES}, indent=1) + "\n")
