"""The cap holds under cache writes, dearer tiers and unbounded reasoning. The bills are a mock's."""

import json
import socket
import subprocess
import sys
from contextlib import closing
from decimal import Decimal

import genai_prices
import pytest
from aiohttp import web
from genai_prices.data import providers

import esel
from esel.core.budget import as_dollars
from esel.core.calls import Answer, Call, Key, Request
from esel.live.stored import as_stored
from esel.models.config.models import OpenAIConfig, VllmConfig
from esel.models.pricing import Pricing
from esel.report.terminal.dry_run import print_forecast
from esel.store.ledger import Ledger
from tests.support.endpoint import completion
from tests.support.projects import Project

OPENAI, HOSTED = "https://api.openai.com/v1", "gpt-6-sol"


def pricing(model=HOSTED, base_url=OPENAI, **keys):
    return Pricing.of_model(OpenAIConfig(backend="openai", model=model, base_url=base_url, **keys))


def cost(prices, read, written=0, **counts):
    return as_dollars(prices.cost(Answer("", input_tokens=read, output_tokens=written, **counts), 0))


def worst(prices, size, **sampling):
    request = Request([{"role": "user", "content": "7" * size}], sampling)
    return as_dollars(prices.worst(Call(Key("", ""), "m", lambda: request, ("", ""), 0)))


def billing(endpoint, usage, bill):
    bills = []

    def script(call):
        bills.append(bill(counts := usage(call)))
        choice = {"message": {"content": str(call.task)}, "finish_reason": "stop"}
        return web.json_response({"choices": [choice], "usage": counts})

    endpoint.script = script
    return bills


@pytest.mark.parametrize("read", [2100, 300_000])
def test_a_listed_model_costs_what_the_library_says(read, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it went to the network"))
    usage = genai_prices.Usage(input_tokens=read, output_tokens=50, cache_read_tokens=100, cache_write_tokens=1500)
    listed = float(genai_prices.calc_price(usage, HOSTED, provider_id="openai").total_price)
    assert cost(pricing(), read, 50, cached_tokens=100, cache_write_tokens=1500) == pytest.approx(listed)
    assert worst(pricing(), read, max_tokens=50) >= cost(pricing(), read, 50, cache_write_tokens=read)


@pytest.mark.parametrize("base_url", [OPENAI, "http://127.0.0.1:4000/v1"])
def test_the_users_price_wins_and_rises_as_the_listed_one_does(base_url):
    own, listed = pricing(base_url=base_url, price={"input": 1, "output": 1}), pricing()
    assert cost(own, 1000, 1000) == pytest.approx(0.002)
    assert cost(own, 1000, cache_write_tokens=1000) == pytest.approx(0.00125)
    assert cost(own, 300_000) / 0.3 == pytest.approx(cost(listed, 300_000) / cost(listed, 100_000) / 3)
    assert cost(own, 300_000) > 0.3


def test_stated_writes_and_tiers_win():
    tiers = [{"above": 32_000, "input": 3, "output": 5}]
    own = pricing(price={"input": 1, "output": 2, "cache_write": 2, "tiers": tiers})
    assert cost(own, 32_000, 1000, cache_write_tokens=1000) == pytest.approx(0.035)
    assert cost(own, 400_000, 1000, cache_write_tokens=1000) == pytest.approx(1.208)


def test_a_name_alone_gives_no_hosted_price():
    assert not pricing(base_url="http://127.0.0.1:8000/v1").priced
    assert not pricing("gpt-oss-120b", "https://me--app.modal.run/v1").priced
    assert not Pricing.of_model(VllmConfig(backend="vllm", model=HOSTED)).priced
    assert pricing(f"openai/{HOSTED}", "http://127.0.0.1:4000/v1", provider="openai").tiers == pricing().tiers
    with pytest.raises(esel.InputError, match="knows none called 'opneai'"):
        pricing(provider="opneai")


def test_a_dearer_service_tier_is_priced():
    assert cost(pricing(sampling={"service_tier": "priority"}), 1000) > cost(pricing(), 1000)


@pytest.mark.parametrize(
    "writes", [{"prompt_tokens_details": {"cache_write_tokens": 2100}}, {"cache_creation_input_tokens": 2100}]
)
def test_the_cap_holds_for_an_unknown_model_that_bills_cache_writes(tmp_path, endpoint, writes):
    usage = {"prompt_tokens": 2100, "completion_tokens": 3, **writes}
    bills = billing(endpoint, lambda call: usage, lambda _: (2100 * 1.25 * 5 + 3 * 10) / 1e6)
    project = Project(tmp_path, endpoint.url, tasks=200)
    project.tasks = [task | {"question": task["question"] + " 7" * 1050} for task in project.tasks]
    project.config["budget"] = "$2"
    for model in project.config["models"].values():
        model["price"] = {"input": 5, "output": 10}
    assert project.run().dollars.spent == pytest.approx(sum(bills))
    assert 1.5 < sum(bills) <= 2


def test_the_worst_case_has_the_reasoning_that_a_limit_leaves_out():
    price, alibaba = {"input": 0, "output": 1}, "https://dashscope-intl.aliyuncs.com/compatible-mode/v1"
    assert worst(pricing("grok-4.7", "https://api.x.ai/v1", price=price), 1, max_completion_tokens=10) > 0.1
    assert worst(pricing("qwen-plus", alibaba, price=price), 1, max_tokens=10) > 0.1
    assert worst(pricing("qwen-plus", alibaba, price=price), 1, max_completion_tokens=10) == 10e-6
    assert worst(pricing("grok-4.7", price=price, max_reply_tokens=5000), 1, max_tokens=10) == 0.005


def test_the_cap_holds_where_reasoning_passes_the_limit(tmp_path, endpoint):
    def usage(call):
        return {"prompt_tokens": 10, "completion_tokens": 3, "total_tokens": 13 + 1000 * (call.task % 40)}

    bills = billing(endpoint, usage, lambda counts: (counts["total_tokens"] - 10) / 1e6)
    project = Project(tmp_path, endpoint.url, models=1, tasks=200)
    project.config |= {"budget": "$1", "k": 1}
    project.config["models"]["m0"] |= {"model": "grok-4.7", "price": {"input": 0, "output": 1}, "concurrency": 64}
    assert not any("thought possible" in warning for warning in project.run().warnings)
    assert 0.6 < sum(bills) <= 1


@pytest.mark.parametrize("talker", ["m0", "judge"])
def test_replies_that_passed_their_limit_raise_the_worst_case_of_later_commands(tmp_path, endpoint, talker):
    endpoint.script = lambda call: completion("YES", tokens=5000 if call.model == talker else 2)
    project = Project(tmp_path, endpoint.url, models=1, tasks=8)
    section = project.config["models"]["m0"]
    section["price"] = {"input": 0, "output": 1}
    judge = section | {"model": "judge", "sampling": {"max_tokens": 16}}
    project.config |= {"budget": "$1", "k": 1, "judge": judge, "grader": {"type": "model", "gold": "gold"}}
    assert any("thought possible" in warning for warning in project.run().warnings)
    with closing(Ledger(project.out / "ledger.sqlite")) as ledger:
        later = as_stored(ledger, project.workload())
    ceilings = {"m0": later.worst(0, 0), "judge": later.worst(None, 0)}
    assert [name for name, ceiling in ceilings.items() if as_dollars(ceiling) >= 0.005] == [talker]


def test_the_dry_run_shows_each_price_and_its_source(tmp_path, endpoint, capsys):
    project = Project(tmp_path, endpoint.url)
    project.config["models"]["m0"] |= {"model": HOSTED, "base_url": OPENAI}
    project.config["models"]["m1"]["price"] = {"input": 1, "output": 2}
    forecast = esel.dry_run(project.write())
    listed, stated, none = forecast.to_dict()["prices"]
    assert "genai-prices" in listed["source"]
    assert listed["tiers"][0]["input"] > listed["input"] > 0
    assert (stated["source"], stated["input"], stated["cache_write"], none["source"]) == ("the config", 1, 1.25, None)
    print_forecast(forecast)
    shown = " ".join(capsys.readouterr().out.split())
    assert "m1: $1 input, $2 output, $1.25 cache writes (from the config). m2: no price." in shown


def test_a_new_price_list_does_not_run_a_finished_folder_again(tmp_path, endpoint, monkeypatch):
    endpoint.script = lambda call: str(call.task)
    project = Project(tmp_path, endpoint.url, models=1)
    project.config |= {"budget": "$0.01", "k": 1}
    project.config["models"]["m0"] |= {"model": HOSTED, "provider": "openai"}
    first = project.run()
    assert first.dollars.spent > 0
    (info,) = (each for host in providers if host.id == "openai" for each in host.models if each.id == HOSTED)
    monkeypatch.setattr(info, "prices", genai_prices.types.ModelPrice(input_mtok=Decimal(1), output_mtok=Decimal(1)))
    endpoint.reset()
    assert project.workload().pricing["m0"].tiers[0].output == 1
    assert project.run() == first
    assert not endpoint.calls


def test_the_price_list_is_not_loaded_until_it_is_needed():
    program = "import sys, esel, esel.cli, esel.models.pricing; sys.exit('genai_prices' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(("column", "chosen"), [({}, "m0/p"), ({"cost": 0.5}, "m1/p")])
def test_known_answers_are_priced_by_their_cost_or_their_text(tmp_path, endpoint, column, chosen):
    endpoint.script = lambda call: str(call.task)
    project = Project(tmp_path, endpoint.url, models=2, tasks=200)
    rows = [{"candidate": "m0/p", "task": task["id"], "answer": task["gold"], **column} for task in project.tasks]
    (tmp_path / "known.jsonl").write_text("\n".join(map(json.dumps, rows)))
    project.config |= {"known": "known.jsonl", "k": 1, "objective": "cost", "prompts": {"p": "{{ question }}"}}
    for name, price in (("m0", 1), ("m1", 100)):
        project.config["models"][name]["price"] = {"input": price, "output": price}
    result = project.run()
    assert result.committee == [chosen]
    assert not any("Left out" in warning for warning in result.warnings)
    assert any("priced by length" in note for note in project.workload().notes) == (not column)
