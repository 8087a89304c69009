import base64
import json

import pytest

from esel import InputError


def request(workload, candidate, task="t0"):
    column = [label.id for label in workload.problem.tasks].index(task)
    return workload.call(workload.problem.candidates.index(candidate), column).request()


def test_task_text_is_never_a_template(project):
    text = "{{ 7 * 7 }} {% raw %} ${HOME} <b>&amp; {{ gold }}\r\n"
    project.tasks[0]["question"] = text
    assert request(project.workload(), "m0/bare").messages == [{"role": "user", "content": text}]


def test_sampling_merges_by_key_and_null_removes(project):
    project.config["models"]["m0"]["sampling"] = {"temperature": None, "reasoning_effort": "low", "max_tokens": 99}
    project.config["prompts"]["terse"]["sampling"] = {"max_tokens": 5}
    workload = project.workload()
    assert request(workload, "m0/bare").sampling == {"reasoning_effort": "low", "max_tokens": 99}
    assert request(workload, "m0/terse").sampling == {"reasoning_effort": "low", "max_tokens": 5}
    assert request(workload, "m1/terse").sampling == {"temperature": 0, "max_tokens": 5}


def test_vars_reach_templates_and_no_is_norwegian(project):
    (project.folder / "phrases.yaml").write_text("formal:\n  no: Vennligst svar.\n")
    project.tasks = [task | {"lang": "no"} for task in project.tasks]
    project.config["vars"] = "phrases.yaml"
    project.config["prompts"]["terse"]["system"] = "{{ formal[lang] }}"
    assert request(project.workload(), "m0/terse").messages[0] == {"role": "system", "content": "Vennligst svar."}


def test_a_conversation_is_sent_as_it_is(project):
    turns = [
        {"role": "user", "content": "{{ x }}"},
        {"role": "assistant", "content": "?"},
        {"role": "user", "content": "!"},
    ]
    project.tasks = [task | {"turns": turns} for task in project.tasks]
    project.config["prompts"]["chat"] = {"system": "Hello.", "messages": "turns"}
    assert request(project.workload(), "m0/chat").messages == [{"role": "system", "content": "Hello."}, *turns]
    project.tasks[5]["turns"] = "hello"
    with pytest.raises(InputError, match="line 6: 'turns' must be a list"):
        project.workload()


def test_a_model_may_list_or_define_its_own_prompts(project):
    project.config["models"]["m0"]["prompts"] = ["terse"]
    project.config["models"]["m1"]["prompts"] = {"own": "Q: {{ question }}", "bare": None}
    workload = project.workload()
    assert sorted(workload.problem.candidates) == ["m0/terse", "m1/bare", "m1/own", "m2/bare", "m2/terse"]
    assert request(workload, "m1/own").messages[0]["content"] == "Q: Say #0"


def test_a_null_field_is_not_printed_as_none(project):
    project.tasks[8]["question"] = None
    with pytest.raises(InputError, match=r"tasks.jsonl, line 9: .* is null"):
        project.workload()


def test_fields_may_be_named_or_computed(project):
    project.tasks = [
        {"key": f"{lang}-{n}", "lang": lang, "question": f"#{n}", "gold": n} for n in range(9) for lang in ("en", "es")
    ]
    project.config["fields"] = {"id": "key", "cluster": "{{ key[3:] }}", "group": "lang"}
    label = next(label for label in project.workload().problem.tasks if label.id == "es-4")
    assert (label.cluster, label.group) == ("4", "es")


PNG = b"\x89PNG\r\n\x1a\n" + bytes(20)
ADD = {"name": "add", "parameters": {"type": "object"}}


def test_examples_images_and_a_tasks_tools_are_sent_and_decide_what_is_reused(project):
    (project.folder / "a.png").write_bytes(PNG)
    project.tasks[0] |= {"pictures": ["a.png", "https://example.invalid/b.jpg"], "functions": json.dumps([ADD])}
    project.config["prompts"]["terse"] |= {
        "examples": [{"user": "Say {{ 1 + 1 }}", "assistant": 2}],
        "images": "pictures",
        "tools": "functions",
    }
    project.config["models"]["m1"]["system_prompt"] = "merge"
    workload = project.workload()
    sent = request(workload, "m0/terse")
    assert [turn["content"] for turn in sent.messages[:3]] == ["Be brief.", "Say 2", "2"]
    text, *images = sent.messages[3]["content"]
    assert text == {"type": "text", "text": "Say #0"}
    assert [image["image_url"]["url"] for image in images] == [
        f"data:image/png;base64,{base64.b64encode(PNG).decode()}",
        "https://example.invalid/b.jpg",
    ]
    assert sent.sampling["tools"] == [{"type": "function", "function": ADD}]
    assert request(workload, "m1/terse").messages[0]["content"] == "Be brief.\n\nSay 2"
    plain = request(workload, "m0/terse", "t1")
    assert (plain.messages[3]["content"], "tools" in plain.sampling) == ("Say #1", False)

    (project.folder / "a.png").write_bytes(PNG + b"!")
    redrawn = project.workload().identity
    project.tasks[0]["functions"] = [ADD | {"name": "sum"}]
    assert len({workload.identity, redrawn, project.workload().identity}) == 3


@pytest.mark.parametrize(
    ("keys", "value", "words"),
    [
        ({"images": "extra"}, "config.yaml", "line 1: 'extra' must give a PNG"),
        ({"images": "extra"}, "lost.png", "there is no file"),
        ({"images": "extras"}, "", "no task has a field 'extras'. Did you mean 'extra'"),
        ({"tools": "extra"}, "add", "line 1: 'extra' must be a list"),
    ],
)
def test_a_bad_image_or_tool_is_named(project, keys, value, words):
    for task in project.tasks:
        task["extra"] = None
    project.tasks[0]["extra"] = value
    project.config["prompts"]["bare"] |= keys
    with pytest.raises(InputError, match=words):
        project.workload()
