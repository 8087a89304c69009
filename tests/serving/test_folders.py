"""Which run folders can be served, and the way forward for the others."""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest

import esel
from tests.support.commands import invoke
from tests.support.judging import fair, judged_project, replaying
from tests.support.releases import RELEASES, SCORES, project_for
from tests.support.reports import esel_json, finish, record, table_of
from tests.support.serving import served, text_of
from tests.support.tables import random_scores

SAMPLES = Path(__file__).parent / "samples"
SUBSCRIPT = "{% set key = 0 %}{{ [question][key] }}"


def refusal_of(*arguments):
    return " ".join(invoke("serve", *arguments, "--port", 0, code=2).stderr.split())


def released(run, folder, endpoint):
    """The sample's endpoint is long gone, so its details are pointed at this test's."""
    project = project_for(run, folder, endpoint)
    shutil.unpack_archive(RELEASES / "acc818e" / f"{run}.tar.xz", folder)
    (details,) = folder.glob("finished/details/*")
    details.write_text(re.sub(r"http://127.0.0.1:\d+/v1", endpoint.url, details.read_text()))
    return project, folder / "finished"


def test_a_folder_is_enough_wherever_it_is_moved(project, endpoint, trio, tmp_path_factory):
    (project.folder / "vars.yaml").write_text("opening: Well\n")
    project.config |= {"vars": "vars.yaml", "prompts": {"p": "{{ opening }}: {{ question }}"}}
    trio()[1]("a", "a", "a")
    moved = shutil.move(project.out, tmp_path_factory.mktemp("elsewhere"))
    shutil.rmtree(project.folder)
    with served(Path(moved)) as server:
        server.chat("Hi")
    assert endpoint.calls[0].text == "Well: Hi"


def test_an_earlier_result_is_served_with_its_own_prompts(project, endpoint, trio):
    trio()
    (first,) = project.out.glob("results/*")
    project.config["prompts"]["p"] = "Changed: {{ question }}"
    trio()[1]("a", "a", "a")
    for path, text in ((first, "Be brief.\nQ: Hi"), (project.out, "Changed: Hi")):
        with served(path) as server:
            server.chat("Hi")
        assert endpoint.calls[-1].text == text


def test_a_config_replaces_the_stored_one_and_its_changes_are_named(project, trio, serve):
    trio()
    production = serve(lambda call: "From production")
    for model in project.config["models"].values():
        model["base_url"] = production.url
    path = project.write()
    (project.folder / "tasks.jsonl").unlink()
    with served(project.out, config=path) as server:
        assert text_of(server.chat("Hi")) == "From production"
        assert sum("has another base_url than" in note for note in server.about["notes"]) == 3
    project.config["prompts"] = {"q": "{{ question }}"}
    assert "has no candidate" in refusal_of(project.out, "--config", project.write())


def test_a_keys_command_is_not_stored_and_headers_are(project, endpoint, trio, monkeypatch):
    monkeypatch.setenv("AZURE", "a-header-value-0123")
    for model in project.config["models"].values():
        model |= {"api_key_command": [sys.executable, "-S", "-c", "print('hunter2')"], "headers": {"api-key": "AZURE"}}
    trio()[1]("a", "a", "a")
    stored = next(project.out.glob("details/*.yaml")).read_text()
    assert ("hunter2" in stored, "a-header-value" in stored, "api-key: AZURE" in stored) == (False, False, True)
    with served(project.out) as server:  # from the original config, which is still there
        server.chat("Hi")
        assert len(server.about["notes"]) == 1
    assert endpoint.calls[0].headers["Authorization"] == "Bearer hunter2"
    (project.folder / "config.yaml").unlink()
    assert "Give --config" in refusal_of(project.out)


def test_a_judge_gets_the_key_of_a_model_that_it_shares_and_that_is_no_member(tmp_path, endpoint):
    scores = random_scores(0, 3, 12)
    endpoint.script, project = replaying(fair(scores)), judged_project(tmp_path, endpoint.url, scores.shape, k=2)
    command = [sys.executable, "-S", "-c", "print('hunter2')"]
    project.config["models"]["referee"] = {**project.config["judge"], "api_key_command": command}
    project.config["exclude"] = [f"referee/{prompt}" for prompt in project.config["prompts"]]
    finish(project)
    endpoint.reset()
    with served(project.out) as server:
        assert server.chat("Say #1")["esel"]["failed"] == []
    assert {call.headers["Authorization"] for call in endpoint.calls if call.model == "judge"} == {"Bearer hunter2"}


def test_a_result_that_its_check_contradicts_is_not_served(project, trio):
    trio()
    file = project.out / "result.json"
    file.write_text(file.read_text().replace('"verdict": null', '"verdict": "contradicted"'))
    assert "not fit to ship" in refusal_of(project.out, "--config", project.write())
    exported = esel_json("export", project.out)
    assert (exported["verdict"], "not fit to ship" in exported["notes"][0]) == ("contradicted", True)


def test_a_released_graded_run_is_served_as_it_is(tmp_path, endpoint):
    project, folder = released("binary-count", tmp_path, endpoint)
    with served(folder) as server:
        assert server.chat("Say #3")["esel"]["asked"][:2] == ["m3/terse", "m1/bare"]
        assert "does not record its grader" in server.about["notes"][1]
    assert {call.text for call in endpoint.calls} == {"Be brief.\nSay #3", "Say #3"}
    esel.run(project.write(), out=folder)  # which makes no call, and stores the config
    with served(folder) as server:
        assert len(server.about["notes"]) == 1


def test_a_released_judged_run_needs_its_config(tmp_path, endpoint):
    project, folder = released("judged-count", tmp_path, endpoint)
    assert "does not record that judge. Give --config" in refusal_of(folder)
    with served(folder, config=project.write()) as server:
        best = max((int(name[-1]) for name in server.about["members"]), key=lambda row: SCORES[row, 5])
        assert (text_of(server.chat("Say #5")), len(server.about["notes"])) == (f"Row {best} on task 5", 1)
    assert "has not finished" in refusal_of(tmp_path / "unfinished")


def test_models_alone_are_enough_for_a_result_from_a_table(endpoint, tmp_path):
    table = table_of(random_scores(0, 3, 40) > 500)
    table.candidates[:] = ["m0", "maker/m1", "m2/p"]
    record(tmp_path / "table", table, k=3, include=table.candidates)
    models = {"m0": "m0", "second": "maker/m1", "m2": "m2"}
    models = {name: {"backend": "openai", "model": model, "base_url": endpoint.url} for name, model in models.items()}
    (config := tmp_path / "models.yaml").write_text(json.dumps({"models": models}))
    endpoint.script, turns = (
        lambda call: call.model,
        [{"role": "system", "content": "S"}, {"role": "user", "content": "U"}],
    )
    with served(tmp_path / "table", config=config) as server:
        assert sorted(server.chat(turns)["esel"]["asked"]) == sorted(table.candidates)
    assert sorted(call.model for call in endpoint.calls) == sorted(["m0", "maker/m1", "m2"])
    assert all(call.body["messages"] == turns for call in endpoint.calls)


def test_a_result_from_a_table_or_a_function_needs_a_config(project, endpoint, tmp_path):
    table = table_of(random_scores(0, 3, 40) > 500)
    table.candidates[:] = ["m0/p", "m1/p", "m2/p"]
    record(tmp_path / "table", table, k=2)
    assert "chosen from recorded results" in refusal_of(tmp_path / "table")
    with served(tmp_path / "table", config=project.write()) as server:
        assert len(server.chat("Say #1")["esel"]["asked"]) == 2
    esel.select([2, 3], range(9), 1, solves=lambda n, d: n % d == 0, out=tmp_path / "function")
    assert "chosen from a Python function" in refusal_of(tmp_path / "function")


@pytest.mark.parametrize("version", [1, 2])
def test_the_stored_config_of_each_format_opens(tmp_path, endpoint, version):
    folder = shutil.copytree(SAMPLES / "v1", tmp_path / "run")
    (stored,) = folder.glob("details/*.yaml")
    text = stored.read_text() if version == 1 else (SAMPLES / "v2.yaml").read_text()
    text = text.replace("http://sample.invalid/v1", endpoint.url).replace("{{ question }}", SUBSCRIPT)
    stored.write_text(text)
    with served(folder) as server:
        assert server.chat("Say #1")["esel"]["calls"] >= 2
    assert endpoint.calls[0].text == "Be brief.\nQ: Say #1"
    stored.write_text(text.replace(f"format_version: {version}", "format_version: 99"))
    assert "needs a newer esel" in refusal_of(folder)


@pytest.mark.parametrize("system", ["Be brief.", "Reply as [key]: value.", "[key]"])
def test_a_prompt_that_looks_like_a_mask_is_served_as_it_was_measured(project, endpoint, trio, system):
    project.config["prompts"] = {"p": {"system": system, "user": SUBSCRIPT}}
    trio()[1]("a", "a", "a")
    assert not any("[key]" in note for note in esel_json("export", project.out)["notes"])
    project.config["prompts"] = {"p": "Changed: {{ question }}"}
    for change in (project.write, (project.folder / "config.yaml").unlink):
        change()
        with served(project.out) as server:
            server.chat("Hi")
        assert endpoint.calls[-1].text == f"{system}\nHi"


def test_only_the_keys_are_taken_from_todays_config(project, endpoint, trio):
    project.config["sampling"]["api_key"] = "a-made-up-key"
    trio()[1]("a", "a", "a")
    assert sum("replaced by [key]" in note for note in esel_json("export", project.out)["notes"]) == 3
    project.config["prompts"] = {"p": "Changed: {{ question }}"}
    project.write()
    with served(project.out) as server:
        server.chat("Hi")
    assert (endpoint.calls[-1].text, endpoint.calls[-1].body["api_key"]) == ("Be brief.\nQ: Hi", "a-made-up-key")
