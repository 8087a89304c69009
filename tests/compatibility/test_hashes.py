"""The hashes that identify answers, grades and selections. If one changes, what users paid for is no longer found."""

import json
from pathlib import Path

import pytest

from esel.core.budget import Budget
from esel.core.calls import Answer, Query
from esel.core.hashing import digest
from esel.live.workloads.from_function import FunctionWorkload
from tests.support.projects import Project

HASHES = Path(__file__).parents[1] / "samples" / "hashes.json"
URL = "http://sample.invalid/v1"
HOSTED = {"backend": "openai", "model": "big", "base_url": URL, "revision": "june", "price": {"input": 1, "output": 2}}
ENGINE = {"dtype": "float16", "max_model_len": 512}
JUDGE = HOSTED | {"model": "judge", "criteria": "Be fair.", "reference": "gold", "sampling": {"max_tokens": 8}}
CONFIGS = {
    "no budget": {},
    "count": {"budget": 100, "holdout_budget": 10},
    "share": {"budget": "12.5%", "holdout_budget": "30%"},
    "dollars": {"budget": "$1.50", "holdout_budget": "$0.25", "models": {"a": HOSTED, "b": HOSTED | {"model": "b"}}},
    "names": {"include": ["m1/bare"], "exclude": ["m2/terse"], "costs": {"m0/bare": 2}, "seed": 7, "max_rounds": 5},
    "vllm": {"k": 1, "models": {"a": {"backend": "vllm", "model": "org/a", "engine": ENGINE, "revision": "main"}}},
    "transformers": {"k": 1, "models": {"a": {"backend": "transformers", "model": "a", "chat_template": "plain"}}},
    "merged system": {"k": 1, "models": {"a": HOSTED | {"system_prompt": "merge"}}, "include": ["a/terse"]},
    "numeric": {"grader": {"type": "numeric", "gold": "gold"}, "on_truncation": "miss"},
    "own grader": {"grader": "own:check"},
    "model grader": {"grader": {"type": "model", "gold": "gold"}, "judge": JUDGE},
    "judge": {"grader": None, "judge": JUDGE},
    "own judge": {"grader": None, "judge": "own:better"},
}
FUNCTIONS = {"solves": {"budget": "10%"}, "compare": {"budget": "$5", "max_call_cost": 0.1}}
OWN = "def check(answer, task):\n    return True\n\n\ndef better(task, a, b):\n    return 0\n"


def hashes(case, folder):
    if case in FUNCTIONS:
        functions = [print if case == name else None for name in FUNCTIONS]
        workload = FunctionWorkload(["a", "b", "c"], range(9), *functions, {"k": 2, **FUNCTIONS[case]})
    else:
        (folder / "own.py").write_text(OWN)
        project = Project(folder, URL, tasks=9)
        project.config |= CONFIGS[case]
        workload = project.workload()
    query = Query(0, 0, 1 if workload.problem.feedback == "pairwise" else None)
    plan, keys, replies = workload.plan(query), [], None
    try:
        while len(keys) < 4:
            calls = plan.send(replies)
            keys += [" ".join(call.key) for call in calls]
            replies = [Answer(f"Reply {place}") for place in range(len(calls))]
    except StopIteration:
        pass
    grade = workload.grade_key(query, Answer("Reply"))
    return {"selection": workload.identity, "grader": workload.grader_identity, "calls": keys, "grade": grade}


@pytest.mark.parametrize("case", [*CONFIGS, *FUNCTIONS])
def test_the_hashes_are_those_of_the_release(case, tmp_path):
    assert hashes(case, tmp_path) == json.loads(HASHES.read_text())[case]


def test_a_budget_enters_a_hash_by_this_text():
    assert digest(Budget.parse("10%")) == digest("Budget(amount=Fraction(1, 10), is_share=True)")
    assert digest(Budget.parse("$2")) == digest("Dollars(amount=Fraction(2000000000, 1), is_share=False)")
