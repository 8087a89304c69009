import itertools
import json
import pickle
import random
from pathlib import Path

import numpy as np
import pytest
from pydantic import TypeAdapter, ValidationError

from esel.core.policy import Policy, Route
from esel.models.graders import GraderConfig
from esel.models.graders.ballots import ballot

CASCADE = Policy(Route(["a", "b", "c"], [1, 1, 3], [None, 2]))


def rounds(policy, ballots, group=None):
    play, asked = policy.play(group), []
    try:
        asked.append(next(play))
        while True:
            asked.append(play.send([ballots[member] for member in asked[-1]]))
    except StopIteration as end:
        return asked, end.value


@pytest.mark.parametrize(
    ("ballots", "asked", "answer", "member"),
    [
        ("xxy", [["a", "b"]], "x", "a"),
        ("xyz", [["a", "b"], ["c"]], "z", "c"),
        ("xyy", [["a", "b"], ["c"]], "y", "b"),
        (["x", "y", None], [["a", "b"], ["c"]], "x", "a"),
        ([None, None, None], [["a", "b"], ["c"]], None, None),
    ],
)
def test_a_cascade_escalates_unless_the_first_two_agree(ballots, asked, answer, member):
    batches, decision = rounds(CASCADE, dict(zip("abc", ballots, strict=True)))
    assert (batches, decision.answer, decision.member) == (asked, answer, member)


def test_stopping_early_changes_no_vote_and_asking_together_adds_no_call():
    draw = random.Random(0)
    for _ in range(40):
        members = list("abcde")[: draw.randint(1, 5)]
        weights = [draw.choice([-2, -1, 1, 1, 2, 3, 4]) for _ in members]
        policy = Policy(Route(members, weights))
        for cast in itertools.product(["x", "y", "z", None], repeat=len(members)):
            totals, needed = {}, None
            for seat, (answer, weight) in enumerate(zip(cast, weights, strict=True)):
                if answer:
                    totals[answer] = totals.get(answer, 0) + weight
                first, second, *_ = *sorted(totals.values(), reverse=True), 0, 0
                decided = first - max(second, 0) > sum(map(abs, weights[seat + 1 :]))
                needed = needed or (seat + 1 if decided else None)
            decision = policy.decide(dict(zip(members, cast, strict=True)).get)
            assert decision.answer == max(totals, key=totals.get, default=None)
            assert decision.asked == members[:needed]


def test_a_group_takes_its_own_route_and_any_other_the_default():
    policy = Policy(Route(["a"], [1]), [Route(["b"], [1], groups=["th", "7"])])
    assert [policy.answer(str.upper, group) for group in ("th", 7, "en", None)] == ["B", "B", "A", "A"]


def test_the_callback_gets_the_callers_objects_and_its_own_answer_comes_back():
    policy = pickle.loads(pickle.dumps(CASCADE.with_objects({"a": 0, "b": 1, "c": 2})))
    assert policy == CASCADE
    assert policy.answer([{"x": 1, "y": 2}, {"y": 2, "x": 1}].__getitem__) == {"x": 1, "y": 2}
    assert policy.answer([np.int64(0), 0.0].__getitem__) == 0
    assert policy.answer([float("nan"), None, None].__getitem__) is None
    assert policy.answer([float("nan"), "", None].__getitem__) == ""


def test_the_stored_form_opens_and_a_damaged_or_later_one_is_refused():
    stored = json.loads((Path(__file__).parent / "policy-v1.json").read_text())
    read = TypeAdapter(Policy).validate_python
    assert read(stored) == Policy(CASCADE.default, [Route(["c"], [1], groups=["th"])])
    for change in [{"format_version": 3}, {"default": {"members": ["a"], "weights": [1, 2]}}]:
        with pytest.raises(ValidationError):
            read(stored | change)


@pytest.mark.parametrize(
    ("grader", "reply", "marker", "expected"),
    [
        ({"type": "numeric", "gold": "g"}, "<think>7</think>It is 1,000.0", "", "1000"),
        ({"type": "multiple-choice", "gold": "g"}, "The answer is **(C)**", "", "C"),
        ({"type": "multiple-choice", "gold": "g"}, "No idea.", "", None),
        ({"type": "answer-span", "gold": "g"}, "Hm. Answer: Lisbon.", "Answer:", "lisbon"),
        ({"type": "answer-span", "gold": "g"}, "Lisbon", "Answer:", None),
        ({"type": "json", "gold": "g", "schema": {"type": "array"}}, '{"a": 1}', "", None),
        ({"type": "regex", "pattern": "b"}, "Abc", "", "abc"),
        ({"type": "model", "gold": "g"}, "Paris!", "", "paris"),
    ],
)
def test_a_reply_votes_for_what_its_grader_would_read(grader, reply, marker, expected):
    grader = TypeAdapter(GraderConfig).validate_python(grader)
    assert ballot(grader, reply, marker) == expected
