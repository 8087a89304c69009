"""`esel export`. With ESEL_TEST_LITELLM, the path of a `litellm` command, a real proxy serves the config."""

import json
import os
import socket
import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import jinja2
import openpyxl
import pytest
import yaml

from esel.core.redaction import Redactor
from esel.report.deployments import deployment_of
from esel.report.litellm import proxy_config
from esel.store.details import Deployment
from tests.support.endpoint import refusal, specialist
from tests.support.projects import wait_until
from tests.support.reports import esel_json, finish, record, table_of
from tests.support.tables import random_table

KEY = "made-up-for-this-test-0123"
SHAPED = "sk-" + "a1" * 16
DOWNLOADS = ("MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS", "AUTOROUTER_PRESETS", "BLOG_POSTS", "POLICY_TEMPLATES")


@pytest.fixture
def varied(project, monkeypatch):
    """Every candidate is a member, and no two have the same settings."""
    monkeypatch.setenv("FOR_M1", KEY)
    del project.config["models"]["m2"], project.tasks[20:]
    project.config |= {"k": 4, "vars": {"tone": "brief", "unused": "private"}}
    project.config["prompts"]["terse"] |= {"system": "Be {{ tone }}.", "sampling": {"max_tokens": None, "stop": ["\n"]}}
    sampling = {"temperature": 0.5, "reasoning_effort": "low", "top_k": 5, "chat_template_kwargs": {"think": False}}
    project.config["models"]["m1"] |= {"api_key_env": "FOR_M1", "sampling": sampling}
    return project


def test_the_export_alone_rebuilds_the_requests_that_were_evaluated(varied, endpoint):
    finish(varied)
    written = esel_json("export", varied.out, "--quote")
    files = written.pop("files")
    with open(files["json"]) as file:
        assert json.load(file) == written
    sent = [call.body for call in endpoint.calls]
    assert len(written["members"]) == 4
    for member in written["members"]:
        task = next(task for task in varied.tasks if task["id"] == member["example"]["task"])
        messages = [
            {"role": role, "content": jinja2.Template(template).render(**task, **member["vars"])}
            for role, template in member["prompt"].items()
        ]
        assert messages == member["example"]["messages"]
        shapes = [{**body, "messages": body["messages"][:-1]} for body in sent]
        assert {"model": member["model"], "messages": messages[:-1], **member["sampling"]} in shapes
        assert member["base_url"] == endpoint.url
        assert "unused" not in member["vars"]


def test_local_members_keep_their_engine_and_their_backends_defaults(project):
    project.config["models"] = {
        "big": {"backend": "vllm", "model": "org/a-7b", "revision": "r1", "gpus": 2, "engine": {"dtype": "half"}},
        "cpu": {"backend": "transformers", "model": "other/a-7b", "chat_template": "plain"},
    }
    project.config |= {"sampling": {}, "k": 2}
    job = project.workload()
    big, same, cpu = (deployment_of(job, row) for row in job.problem.rows(["big/bare", "big/terse", "cpu/bare"]))
    assert big.engine.items() >= {"dtype": "half", "revision": "r1", "tensor_parallel_size": 2}.items()
    assert cpu.sampling == {"temperature": 0, "max_tokens": 256}
    assert "message.content" in cpu.chat_template
    addresses = [
        each["litellm_params"]["api_base"] for each in yaml.safe_load(proxy_config([big, same, cpu]))["model_list"]
    ]
    assert addresses == ["os.environ/ESEL_A_7B_URL", "os.environ/ESEL_A_7B_URL", "os.environ/ESEL_A_7B_2_URL"]


def test_litellm_is_given_each_members_prices_and_headers(project):
    price = {"input": 2, "output": 8, "cached_input": 0.5}
    project.config["models"]["m0"] |= {"price": price, "headers": {"api-key": "AZURE_API_KEY"}}
    job = project.workload()
    member = Redactor().data(deployment_of(job, job.problem.rows(["m0/bare"])[0]).model_dump())
    (entry,) = yaml.safe_load(proxy_config([Deployment(**member)]))["model_list"]
    costs = {"input_cost_per_token": 2e-6, "output_cost_per_token": 8e-6, "cache_read_input_token_cost": 5e-7}
    assert entry["litellm_params"].items() >= costs.items()
    assert entry["litellm_params"]["extra_headers"] == {"api-key": "os.environ/AZURE_API_KEY"}
    assert entry["litellm_params"]["additional_drop_params"] == ["max_completion_tokens"]


def test_no_key_reaches_anything_that_is_shared(varied, endpoint):
    def leaky(call):
        return refusal(400, f"bad {KEY}") if call.task == 7 else f"{specialist(call)} {KEY} {SHAPED}"

    endpoint.script = leaky
    varied.config["models"]["m0"]["sampling"] = {"extra": {"api_key": "a-key-in-the-config"}}
    varied.config["prompts"]["bare"]["user"] = f"{KEY} {{{{ question }}}}"
    varied.config["max_error_rate"] = 1
    assert any("[key]" in reply.text for sample in finish(varied).details.samples for reply in sample.replies)
    written = esel_json("export", varied.out)
    assert "Put it back yourself" in " ".join(written["notes"])
    files = [varied.out / "report.html", *(varied.out / "details").iterdir(), *(varied.out / "export").iterdir()]
    with zipfile.ZipFile(written["files"]["tables"]) as book:
        contents = [*(file.read_bytes() for file in files), *map(book.read, book.namelist())]
    for secret in (KEY, SHAPED, "a-key-in-the-config"):
        assert not any(secret.encode() in content for content in contents)
    assert "os.environ/FOR_M1" in (varied.out / "export" / "litellm.yaml").read_text()


def test_settings_that_only_look_like_keys_stay(monkeypatch):
    monkeypatch.setenv("EOS_TOKEN", "<|endoftext|>")
    settings = {"max_tokens": 5, "eos_token": "<|endoftext|>", "answer_key": "B", "id": "sk-SK-question-number-00012"}
    assert Redactor().data(settings) == settings
    assert Redactor().data({"hf_token": "x", "headers": {"Authorization": "y"}}) == {
        "hf_token": "[key]",
        "headers": {"Authorization": "[key]"},
    }


def test_spreadsheet_cells_stay_text(tmp_path):
    names = ["=1+1", "+SUM(A1)", "@x", "007", "#N/A", "bell\a"]
    record(tmp_path, replace(table_of(random_table(0, 6, 40)), candidates=names), k=6)
    files = esel_json("export", tmp_path, "--out", tmp_path / "elsewhere")["files"]
    assert "litellm" not in files
    book = openpyxl.load_workbook(files["tables"])
    cells = [row[0] for row in book["members"].iter_rows(min_row=2)]
    assert {cell.value for cell in cells} == {*names[:-1], "bell\\x07"}
    assert {cell.data_type for cell in cells} == {"s"}
    assert not any(cell.data_type == "f" for sheet in book for row in sheet.iter_rows() for cell in row)
    assert book["members"]["B2"].data_type == "n"


def test_an_earlier_committees_litellm_config_does_not_linger(varied):
    finish(varied)
    esel_json("export", varied.out)
    record(varied.out, table_of(random_table(0, 4, 40)), k=2)
    esel_json("export", varied.out)
    assert not (varied.out / "export" / "litellm.yaml").exists()


@pytest.mark.skipif(not os.environ.get("ESEL_TEST_LITELLM"), reason="set ESEL_TEST_LITELLM to a litellm command")
def test_litellm_serves_each_member_with_its_exact_settings(varied, endpoint, tmp_path):
    endpoint.script = lambda call: "No idea."
    varied.config["models"]["m0"]["model"] = "gpt-5"  # a name for which LiteLLM has rules of its own
    run = finish(varied)
    config = tmp_path / "litellm.yaml"
    local = run.deployments[0].model_copy(update={"name": "local", "model": "org/a", "base_url": None})
    exported = yaml.safe_load(Path(esel_json("export", varied.out)["files"]["litellm"]).read_text())
    assert exported == yaml.safe_load(proxy_config(run.deployments))
    config.write_text(proxy_config([*run.deployments, local]))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(tmp_path),
        **{f"LITELLM_LOCAL_{name}": "True" for name in DOWNLOADS},
        "HF_HUB_OFFLINE": "1",
        "LITELLM_MASTER_KEY": SHAPED,
        "FOR_M1": KEY,
        "OPENAI_API_KEY": "not-for-these-servers",
        "ESEL_A_URL": endpoint.url,
    }
    command = [os.environ["ESEL_TEST_LITELLM"], "--config", config, "--host", "127.0.0.1", "--port", str(port)]

    def listening():
        assert proxy.poll() is None
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command, env=environment, cwd=tmp_path) as proxy:
        try:
            wait_until(listening, 300)
            for member in [*run.deployments, local]:
                messages = member.example["messages"]
                limit = {"max_completion_tokens": 999} if "max_tokens" in member.sampling else {}
                body = json.dumps({"model": member.name, "messages": messages, **limit}).encode()
                headers = {"Content-Type": "application/json", "Authorization": f"Bearer {SHAPED}"}
                request = Request(f"http://127.0.0.1:{port}/v1/chat/completions", body, headers)
                with build_opener(ProxyHandler({})).open(request, timeout=60) as reply:
                    assert json.load(reply)["choices"][0]["message"]["content"] == "No idea."
                call = endpoint.calls[-1]
                assert not call.body.pop("stream", False)
                assert call.body == {"model": member.model, "messages": messages, **member.sampling}
                assert call.headers["Authorization"] == f"Bearer {KEY if member.api_key_env else 'none'}"
        finally:
            proxy.terminate()
