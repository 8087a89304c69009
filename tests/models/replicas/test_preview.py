"""What a dry run plans for, and what it finds wrong in the models' files."""

import pytest

from esel.live.dry_run import forecast
from esel.models.replicas.preview import planned_nodes
from esel.store.ledger import Ledger
from tests.models.replicas.test_scheduler import make, simulated
from tests.support.engine import write_checkpoint
from tests.support.simulation import Hardware


def plan_of(project, gpus):
    workload = project.workload()
    return forecast(workload, Ledger(None), planned_nodes(workload.roster, gpus), [])


def test_with_no_gpus_it_plans_for_the_fewest_that_would_do(tmp_path):
    project = make(tmp_path, [2] * 15, each={"accelerator": "H200"})
    none, two, many = (plan_of(project, gpus) for gpus in (0, 2, 20))
    assert (none.gpus, none.timing, none.placement) == (2, two.timing, two.placement)
    assert [any("This plan is for 2 GPUs" in note for note in each.notes) for each in (none, two)] == [True, False]
    assert (many.gpus, max(each.turn for each in many.placement), two.placement[-1].turn) == (20, 2, 15)
    assert two.timing.seconds > 15 * 19 > 2 * many.timing.seconds


@pytest.mark.parametrize(("are_adapters", "minutes"), [(True, 120), (False, 60)])
def test_the_cap_lasts_as_long_as_it_pays_for_the_gpus_that_are_held_at_once(tmp_path, are_adapters, minutes):
    project = make(tmp_path, [1] * 12, budget="$5", each={"price": {"gpu_hour": 2.5}})
    for name, model in project.config["models"].items() if are_adapters else ():
        model |= {"model": "base", "lora": f"tuned/{name}"}
    notes = " ".join(plan_of(project, 2).notes)
    assert (f"for {minutes}.0 minutes" in notes, "One engine answers as m0, " in notes) == (True, are_adapters)


@pytest.mark.parametrize("kind", ["models", "fine-tunes", "adapters"])
def test_its_gpu_hours_are_near_those_of_a_simulated_run(tmp_path, kind):
    project = make(tmp_path, [1] * 6, 200, schedule="async", max_rounds=None, sampling={"max_tokens": 64})
    for number, (name, model) in enumerate(project.config["models"].items()):
        folder = write_checkpoint(tmp_path / name, name, tokenizer={"a": number * (kind == "models")})
        model |= {"model": "base", "lora": folder} if kind == "adapters" else {"model": folder}
    cluster = simulated(project, 2)
    cluster.hardware, cluster.tokens = Hardware(), lambda model, request: 32
    cluster.families = dict.fromkeys(project.config["models"], "base") if kind == "fine-tunes" else {}
    timing, used = plan_of(project, 2).timing, sum(model.gpu_hours for model in cluster.run().models)
    assert 0.65 < timing.gpu_hours / used < 1.5
    assert timing.grid_gpu_hours < 6 * 85 / 3600  # it too would be run by esel


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"model": "big"}, "take 130 GiB, and with gpus: 1 it has 74 GiB on GPUs of 80 GiB"),
        ({"model": "big", "gpus": 4, "accelerator": "L4"}, "it has 88 GiB on GPUs of 24 GiB"),
        ({"model": "big", "gpus": 2}, None),
        ({"model": "big", "accelerator": "B200"}, None),
        ({"model": "big", "engine": {"quantization": "fp8"}}, None),
        ({"model": "./gone"}, "there is no folder ./gone"),
        ({"lora": "tuned"}, "there is no adapter at tuned"),
        ({"lora": "big/tuned"}, "there is no adapter at big/tuned"),
        ({"lora": "big"}, "big is no adapter, since it has no adapter_config.json"),
        ({"lora": "org/tuned"}, None),
        ({"engine": {"config": "serve.yaml"}}, "write the options of engine.config in engine itself"),
    ],
)
def test_it_names_a_model_that_cannot_load(tmp_path, keys, warning):
    write_checkpoint(tmp_path / "big", "m0", 130 << 30)
    project = make(tmp_path, [1, 1], 20)
    project.config["models"]["m1"] |= keys
    found = [each for each in plan_of(project, 8).warnings if "models.m" in each]
    assert [("models.m1" in each, warning in each) for each in found] == [(True, True)] * bool(warning)
