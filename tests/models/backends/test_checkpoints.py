"""Which checkpoints may share an engine, and the checks that vLLM's workers make after a reload."""

import pytest

from esel.models.backends.checkpoints import ReloadableWeights, base_key, family_of, weight_bytes
from esel.models.backends.vllm_options import EnginePlan, planned_options, stated_window
from esel.models.backends.vllm_worker import WeightChecks
from esel.models.config.models import VllmConfig
from esel.models.config.sources import model_key, pin_of
from tests.support.engine import write_checkpoint


def config_of(model="m", **keys):
    return VllmConfig(backend="vllm", model=model, **keys)


def family(folder, keys=None, **files):
    return family_of(config_of(write_checkpoint(folder, folder.name, **files), **keys or {}), folder)


@pytest.mark.parametrize(
    ("keys", "files", "alike"),
    [
        ({}, {"config": {"_name_or_path": "mine", "transformers_version": "5", "hidden_size": 8}}, True),
        ({"sampling": {"temperature": 1}, "chat_template": "plain"}, {"trainer_state": {"step": 9}}, True),
        ({}, {"config": {"hidden_size": 8, "rope_theta": 1e6}}, False),
        ({}, {"tokenizer": {"a": 1}}, False),
        ({}, {"tokenizer_config": {"chat_template": "{{ messages }}"}}, False),
        ({}, {"special_tokens_map": {"eos_token": "</s>"}}, False),
        ({}, {"generation_config": {"temperature": 0.6}}, False),
        ({}, {"preprocessor_config": {"size": 224}}, False),
        ({"engine": {"dtype": "half"}}, {}, False),
        ({"gpus": 2}, {}, False),
    ],
)
def test_a_family_differs_in_nothing_that_an_engine_reads_but_the_weights(tmp_path, keys, files, alike):
    assert (family(tmp_path / "m0") == family(tmp_path / "m1", keys, **files)) == alike


def test_a_template_in_a_file_of_its_own_counts_too(tmp_path):
    before = family(tmp_path)
    (tmp_path / "chat_template.jinja").write_text("{{ messages }}")
    assert None is not before != family(tmp_path)


@pytest.mark.parametrize(
    ("keys", "files"),
    [
        ({}, {"config": {"quantization_config": {"bits": 4}}}),
        ({}, {"config": {"auto_map": {"AutoModel": "own.Model"}}}),
        ({}, {"config": []}),
        ({"engine": {"quantization": "fp8"}}, {}),
        ({"engine": {"load_format": "dummy"}}, {}),
        ({"engine": {"speculative_config": {"method": "mtp"}}}, {}),
        ({"lora": "adapter"}, {}),
    ],
)
def test_some_models_never_reload(tmp_path, keys, files):
    assert family(tmp_path, keys, **files) is None


def test_a_checkpoint_with_other_tensors_or_a_damaged_file_replaces_none(tmp_path):
    first, second = (
        ReloadableWeights.of(config_of(write_checkpoint(tmp_path / n, n)), tmp_path / n) for n in ("m0", "m1")
    )
    assert second.can_replace(first)
    (path,) = second.files
    path.write_bytes(path.read_bytes().replace(b"weight", b"w_bias"))
    assert not ReloadableWeights.of(config_of(), second.folder).can_replace(first)
    path.write_bytes(b"version https://git-lfs")
    assert ReloadableWeights.of(config_of(), second.folder) is None


def test_a_size_is_read_from_the_index_before_any_weights_are_there(tmp_path):
    index = '{"metadata": {"total_size": 16000000000}, "weight_map": {"a": "model-1.safetensors"}}'
    assert weight_bytes(tmp_path) is None
    (tmp_path / "model.safetensors.index.json").write_text(index)
    assert weight_bytes(tmp_path) == 16 * 10**9


def test_an_engine_has_room_for_all_of_its_adapters_and_the_users_options_stand(tmp_path):
    paths = [write_checkpoint(tmp_path / str(r), "m1", adapter_config={"r": r}) for r in (8, 48)]
    first, second = config_of(lora=paths[0], engine={"max_lora_rank": 8}), config_of(lora=paths[1])
    assert base_key(first) == base_key(second) == base_key(config_of()) != base_key(config_of(revision="v2"))
    plan = EnginePlan((first, second), takes_turns=True, eager=True)
    options = planned_options(first, plan, can_sleep=True)
    assert [options[key] for key in ("max_lora_rank", "max_loras", "enforce_eager")] == [64, 2, True]
    own = planned_options(config_of(engine={"enable_sleep_mode": False, "optimization_level": 1}), plan, can_sleep=True)
    assert (own["enable_sleep_mode"], "enforce_eager" in own) == (False, False)


def test_options_for_speed_are_no_part_of_a_model_and_its_earlier_records_are_found():
    fast = config_of(engine={"max_lora_rank": 64, "max_cudagraph_capture_size": 8, "load_format": "ipc_cache"})
    assert model_key(fast) == model_key(config_of())
    earlier = model_key(type("Before", (), {"identity": lambda self: fast.identity() | {"engine": fast.engine}})())
    assert (pin_of({earlier: 1}, fast), pin_of({earlier: 1}, config_of())) == (1, None)


@pytest.mark.parametrize(("stated", "window"), [(512, 512), ("8k", 8000), ("8K", 8192), ("auto", None), (-1, None)])
def test_a_window_is_read_as_vllm_reads_it(stated, window):
    assert stated_window(config_of(engine={"max_model_len": stated})) == window


def test_workers_find_joined_and_divided_tensors_and_notice_one_that_is_stale(tmp_path):
    import torch
    from safetensors.torch import save_file

    torch.manual_seed(0)
    shapes = {"q": (16, 32), "k": (8, 32), "out": (32, 32), "q_bias": (16,), "k_bias": (8,)}
    old, new = ({name: torch.randn(shape) for name, shape in shapes.items()} for _ in range(2))
    save_file(new, path := str(tmp_path / "model.safetensors"))

    def worker(rank, weights):
        """As under tensor parallelism, and in a narrower type than the file's."""
        parts = {name: each.chunk(2, dim=int(name == "out"))[rank] for name, each in weights.items()}
        joined = {"qk": torch.cat([parts["q"], parts["k"]]), "out": parts["out"]}
        joined["bias"] = torch.cat([weights["q_bias"], weights["k_bias"]])
        checks, model = WeightChecks(), torch.nn.ParameterDict({name: each.bfloat16() for name, each in joined.items()})
        checks.get_model = lambda: model
        return checks

    def missing(weights):
        return set.intersection(*(set(worker(rank, weights).esel_missing_weights([path])) for rank in (0, 1)))

    assert (missing(new), missing(new | {"k": old["k"]})) == (set(), {"the start of k", "the end of k"})
    checks = worker(0, old)
    assert (checks.esel_spoilt_weights(), checks.esel_holds_only_plain_weights()) == ([], True)
    checks.esel_spoil_weights()
    checks.get_model()["qk"].data.zero_()
    checks.get_model()["out"].data[1:] = 0
    assert sorted(checks.esel_spoilt_weights()) == ["bias", "out"]
    vars(checks.get_model())["transposed"] = old["out"].T
    assert not checks.esel_holds_only_plain_weights()
