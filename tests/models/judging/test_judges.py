"""Live pairwise selection over HTTP, with judges of every temper. The answers and verdicts are synthetic."""

import asyncio
import json

import pytest

import esel
from esel.core.hashing import uniform
from esel.objectives import theta
from esel.selection.problem import METHODS
from tests.support.endpoint import completion, refusal, specialist
from tests.support.judging import answers_in, fair, judged_project, replaying
from tests.support.tables import best_value, random_scores

SCORES = random_scores(3, 5, 24)


@pytest.fixture
def judged(tmp_path, endpoint):
    endpoint.script = replaying(fair(SCORES))
    return judged_project(tmp_path, endpoint.url, SCORES.shape, k=2, holdout=0, method="erm")


def rows(result):
    return [int(name[-1]) for name in result.committee]


def verdict_calls(endpoint):
    return [call for call in endpoint.calls if call.model == "judge"]


def test_each_answer_is_generated_once_and_judged_nameless_in_both_orders(judged, endpoint):
    judged.config["judge"] |= {"criteria": "Prefer answers that say {{ gold }}.", "reference": "gold"}
    result = judged.run()
    assert result.value == pytest.approx(theta(SCORES, rows(result))) == best_value(SCORES, 2, "pairwise")
    assert (endpoint.paid_again, result.queries.distinct) == (0, endpoint.paid)
    shown = [tuple(answers_in(call)) for call in verdict_calls(endpoint)]
    assert set(shown) == {pair[::-1] for pair in shown}
    assert len(endpoint.calls) - len(shown) == 5 * 24
    call = next(call for call in verdict_calls(endpoint) if call.task == 7)
    assert ("Prefer answers that say 7." in call.text, "<reference-" in call.text, "m0/" in call.text) == (
        True,
        True,
        False,
    )
    assert (result.judge.flip_rate, result.judge.unknown_rate) == (0, 0)
    assert result.rivals[0].win_rate == result.value


def test_one_seeded_order_halves_the_verdicts(judged, endpoint):
    judged.config["judge"]["orders"] = "one"
    assert judged.run().value == pytest.approx(best_value(SCORES, 2, "pairwise"))
    shown = [answers_in(call) for call in verdict_calls(endpoint)]
    assert len(shown) == len({frozenset(pair) for pair in shown})
    assert 0.35 < sum(first < second for first, second in shown) / len(shown) < 0.65


def test_equal_texts_tie_for_free(judged, endpoint):
    endpoint.script = lambda call: "The same."
    result = judged.run()
    assert (result.judge.tie_rate, verdict_calls(endpoint)) == (1, [])


def test_a_comparison_goes_out_while_other_answers_are_still_being_written(judged, endpoint):
    script, judged_first = endpoint.script, asyncio.Event()

    async def waits_for_a_verdict(call):
        if call.model == "judge" and call.task == 3:
            judged_first.set()
        if call.model != "judge" and call.task == 4 and len(endpoint.calls) > 20:
            await asyncio.wait_for(judged_first.wait(), 60)
        return script(call)

    endpoint.script = waits_for_a_verdict
    assert judged.run().judge.unknown_rate == 0
    assert judged.supervisor.progress().retried == 0


def test_a_new_judge_reuses_every_answer_and_a_new_k_every_verdict(judged, endpoint):
    judged.run()
    endpoint.reset()
    judged.config["k"] = 3
    assert judged.run().calls.reused > 100
    assert not endpoint.calls
    judged.config["judge"]["criteria"] = "Prefer the shorter."
    judged.run()
    assert endpoint.calls == verdict_calls(endpoint) != []


@pytest.mark.parametrize("method", ["budgeted", "minimax", "weighted-greedy"])
def test_the_budget_covers_answers_verdicts_and_the_check(tmp_path, endpoint, method):
    scores = random_scores(0, 9, 200)
    endpoint.script = replaying(fair(scores))
    result = judged_project(tmp_path, endpoint.url, scores.shape, k=2, budget="10%", method=method).run()
    assert 0.6 * 940 < len(endpoint.calls) == result.calls.spent <= result.calls.cap == (9 + 2 * 19) * 20
    assert result.holdout.tasks > 0
    assert min(rival.holdout_win_rate for rival in result.rivals) <= result.holdout.value <= result.holdout.interval[1]
    assert result.worst_rival == result.rivals[0].name


def test_a_judge_that_always_says_a_is_exposed(judged, endpoint):
    endpoint.script = replaying(lambda call: "A")
    result = judged.run()
    assert (result.value, result.judge.flip_rate) == (1, 1)
    assert "theta means little" in result.warnings[-1]


def test_a_noisy_judge_flips_now_and_then_and_the_choice_survives(judged, endpoint):
    endpoint.script = replaying(lambda call: "B" if uniform(0, "", call.text) < 0.1 else fair(SCORES)(call))
    result = judged.run()
    assert 0.03 < result.judge.flip_rate < 0.2
    assert theta(SCORES, rows(result)) >= best_value(SCORES, 2, "pairwise") - 0.1


@pytest.mark.parametrize("method", METHODS["pairwise"])
def test_every_method_ends_under_a_judge_with_cycles(judged, endpoint, method):
    def cyclic(call):
        (first, _), (second, _) = answers_in(call)
        return "A" if (second - first) % 5 in (1, 2) else "B"

    endpoint.script = replaying(cyclic)
    judged.config |= {"method": method, "budget": 500, "holdout": 0.25, "minimax_rounds": 2, "max_rounds_per_step": 500}
    result = judged.run()
    assert len(set(result.committee)) == 2
    assert result.judge.flip_rate == 0


def test_an_unreadable_verdict_is_asked_for_again_and_then_unknown(judged, endpoint):
    def mumbles(call):
        unreadable = call.task == 5 or (call.task == 6 and "attempt 2" not in call.text)
        return "AB" if unreadable else fair(SCORES)(call)

    endpoint.script = replaying(mumbles)
    result = judged.run()
    asked = [tuple(answers_in(call)) for call in verdict_calls(endpoint)]
    assert {(pair[0][1], asked.count(pair)) for pair in asked if pair[0][1] in (5, 6)} == {(5, 3), (6, 2)}
    assert (result.judge.unknown_rate > 0, result.judge.tie_rate < 0.02) == (True, True)
    assert "no verdict could be read in 'AB'" in result.warnings[-1]
    assert not result.guarantee.holds


def test_a_judge_that_gives_no_verdict_is_found_before_the_real_spend(judged, endpoint):
    endpoint.script = replaying(lambda call: completion("Let me think about", "length"))
    with pytest.raises(esel.InputError, match=r"judge failed its trial requests: no verdict .* cut off at max_tokens"):
        judged.run()
    assert len(endpoint.calls) <= 5 + 3 * 2 * 3


def test_a_pair_too_long_for_the_judge_is_unknown_with_its_reason(judged, endpoint):
    endpoint.script = replaying(
        lambda call: refusal(400, "context length exceeded") if call.task == 5 else fair(SCORES)(call)
    )
    assert "the judge gave no verdict: HTTP 400: context length exceeded" in judged.run().warnings[-1]


def test_a_judge_that_goes_down_stops_the_run_and_resuming_loses_nothing(judged, endpoint, tmp_path):
    clean = judged.run(tmp_path / "clean")
    endpoint.reset()
    endpoint.script = replaying(lambda call: refusal(503, "down") if endpoint.paid > 200 else fair(SCORES)(call))
    with pytest.raises(esel.RunStopped, match=r"the judge: .*HTTP 503: down"):
        judged.run()
    endpoint.script = replaying(fair(SCORES))
    assert judged.run() == clean
    assert endpoint.paid_again == 0


@pytest.mark.parametrize(("on_error", "chosen"), [("unknown", 0), ("miss", 1)])
def test_a_failed_answer_loses_only_if_the_user_says_so(tmp_path, endpoint, on_error, chosen):
    script = replaying(lambda call: "A" if answers_in(call)[0][0] == 0 else "B")
    fails = lambda call: "Be 0" in call.text and call.task % 4 and len(endpoint.calls) > 4  # noqa: E731
    endpoint.script = lambda call: refusal(400, "too long") if fails(call) else script(call)
    project = judged_project(tmp_path, endpoint.url, (2, 40), k=1, holdout=0, method="erm", on_error=on_error)
    assert rows(project.run()) == [chosen]


def test_a_judge_that_is_also_a_candidates_model_shares_its_worker(judged):
    assert list(judged.workload().roster.models) == ["m0", "the judge"]
    judged.config["judge"] |= {"model": "m0", "sampling": {"max_tokens": 4}}
    assert (list(judged.workload().roster.models), judged.workload().judge_queue) == (["m0"], "m0")


def test_a_users_own_judge_on_answers_already_known(judged, endpoint):
    known = [
        {"candidate": f"m0/p{c}", "task": f"t{t}", "answer": str(SCORES[c, t])} for c in range(5) for t in range(24)
    ]
    (judged.folder / "known.json").write_text(json.dumps(known))
    (judged.folder / "own.py").write_text("def prefers(task, a, b):\n    return float(a) - float(b)\n")
    judged.config |= {"judge": "own:prefers", "known": "known.json"}
    assert judged.run().value == pytest.approx(best_value(SCORES, 2, "pairwise"))
    assert not endpoint.calls


def test_a_model_can_grade_right_and_wrong(project, endpoint, tmp_path):
    project.config["holdout"] = 0
    by_rule = project.run(tmp_path / "rule")
    endpoint.reset()
    checks = lambda call: "Yes." if f"It is {call.task}." in call.text else "NO"  # noqa: E731
    endpoint.script = lambda call: checks(call) if call.model == "judge" else specialist(call)
    project.config["grader"] = {"type": "model", "gold": "gold"}
    project.config["judge"] = {"backend": "openai", "model": "judge", "base_url": endpoint.url}
    result = project.run()
    assert (result.feedback, result.committee, result.value) == ("binary", by_rule.committee, by_rule.value)
    assert len(verdict_calls(endpoint)) <= 2 * 90  # equal answers share a verdict


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda config: config.pop("judge"), "give either grader"),
        (lambda config: config.update(grader={"type": "exact", "gold": "gold"}), "give either grader"),
        (lambda config: config["judge"].update(input="prompt"), "no field 'prompt' .judge.input"),
        (lambda config: config["judge"].update(order="one"), "judge.order: unknown key. Did you mean 'orders'"),
        (lambda config: config.update(method="adaptive-greedy"), "not one for pairwise feedback"),
    ],
)
def test_a_mistake_about_the_judge_is_named(judged, change, message):
    change(judged.config)
    with pytest.raises(esel.InputError, match=message):
        judged.workload()
