import pytest

from esel.core.hashing import uniform
from tests.support.endpoint import completion


@pytest.mark.parametrize(("other", "decided"), [(0.88, True), (0.5, False)])
@pytest.mark.parametrize("on_truncation", ["grade", "miss"])
def test_the_result_says_when_max_tokens_decided_the_choice(project, endpoint, on_truncation, other, decided):
    def script(call):
        if call.model == "m0":
            return completion("Let me think", "length", 16) if call.task % 5 == 0 else f"It is {call.task}."
        return f"It is {call.task}." if uniform(0, "other", call.text) < other else "No idea."

    endpoint.script = script
    project.tasks = [{"id": n, "question": f"Say #{n}", "gold": str(n)} for n in range(200)]
    del project.config["models"]["m2"], project.config["prompts"]["terse"], project.config["method"]
    project.config |= {"k": 1, "on_truncation": on_truncation}
    result = project.run()
    assert result.committee == ["m1/bare" if decided else "m0/bare"]
    assert any(each.startswith("max_tokens decided this choice. m0/bare") for each in result.warnings) == decided
