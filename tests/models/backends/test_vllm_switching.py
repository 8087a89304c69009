"""Woken, swapped and shared engines beside fresh ones, on real vLLM. `docs/development.md` says how to run these."""

import asyncio
import threading
from contextlib import asynccontextmanager

import pytest

from esel import InputError
from esel.core.calls import Answer, Fault, Request
from esel.models.backends import GATE, load_backend, set_environment
from esel.models.backends.checkpoints import fetch
from esel.models.backends.vllm_engine import VllmBackend
from esel.models.backends.vllm_options import EnginePlan, server_arguments
from esel.models.backends.vllm_process import VllmProcess, WrongWeights
from esel.models.config.models import VllmConfig
from tests.support.checkpoints import adapter, fine_tune, plain_weights_plugin
from tests.support.vllm import vllm_model

pytestmark = pytest.mark.timeout(1800)
# Long enough for the prefix cache to keep.
SYSTEM = {"role": "system", "content": "You tell stories. " + "Use plain words and short sentences. " * 16}
ASKED = [
    Request([SYSTEM, {"role": "user", "content": f"Tell me about {what}."}], {"temperature": 0, "max_tokens": 12})
    for what in ("a lighthouse", "a fox")
]


@pytest.fixture
def base():
    set_environment()
    return VllmConfig(**vllm_model())


async def replies(backend):
    answers = await asyncio.gather(*map(backend.generate, ASKED))
    assert all(isinstance(answer, Answer) for answer in answers), answers
    return [answer.text for answer in answers]


async def fresh(config):
    backend = await load_backend(config)
    try:
        return await replies(backend)
    finally:
        await backend.close()


@asynccontextmanager
async def started(config, plan):
    process = await VllmProcess.start(config, plan)
    try:
        yield process
    finally:
        await process.close()


def test_a_swapped_or_woken_vllm_engine_answers_as_a_fresh_one(base, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(plain_weights_plugin(tmp_path / "plugin"))
    tuned = base.model_copy(update={"model": fine_tune(fetch(base, weights=True), tmp_path / "tuned", 1, 0.05)})
    (gate := tmp_path / "gate").touch()
    monkeypatch.setenv(GATE, str(gate))
    threading.Timer(60, gate.unlink).start()

    async def turns():
        async with started(base, EnginePlan(takes_turns=True)) as process:
            assert (gate.exists(), process.abilities.reloads) == (False, True)
            seen = [await replies(first := await VllmBackend.on(process, base))]
            for config, in_memory in ((tuned, None), (tuned, True), (base, False), (tuned, True)):
                if in_memory is not None:
                    await process.sleep(in_memory=in_memory)
                await process.hold(config)
                seen.append(await replies(await VllmBackend.on(process, config)))
            assert (await first.generate(ASKED[0])).fault is Fault.LOST

            rpc = process.engine.collective_rpc  # now vLLM reports success, and reloads another checkpoint
            wrong = {"weights_path": tuned.model}
            process.engine.collective_rpc = lambda name, **given: rpc(
                name, **{"kwargs": wrong} if name == "reload_weights" else given
            )
            with pytest.raises(WrongWeights, match="is not in the engine"):
                await process.hold(base)
            with pytest.raises(WrongWeights):
                await VllmBackend.on(process, base)
            return seen

    seen, own = asyncio.run(turns()), asyncio.run(fresh(tuned))
    print(seen[0], own)
    assert seen[0] != own
    assert seen == [seen[0], own, own, seen[0], own]


def test_adapters_on_one_vllm_engine_answer_as_on_their_own(base, tmp_path):
    folder = fetch(base, weights=True)
    base = base.model_copy(update={"engine": base.engine | {"dtype": "bfloat16", "max_model_len": "1K"}})
    paths = [adapter(folder, tmp_path / f"rank-{rank}", rank, rank) for rank in (8, 32)]
    configs = [base.model_copy(update={"lora": path}) for path in paths]

    async def together():
        async with started(base, EnginePlan(adapters=tuple(configs), takes_turns=True)) as process:
            assert (process.abilities.sleeps, process.abilities.reloads) == (True, False)
            seen = []
            for _ in range(2):
                backends = [await VllmBackend.on(process, config) for config in (*configs, base)]
                seen.append(await asyncio.gather(*map(replies, backends)))
                await process.sleep(in_memory=True)
                await process.hold(base)
            return seen

    (shared, woken), own = asyncio.run(together()), [asyncio.run(fresh(config)) for config in configs]
    print(shared, own)
    assert len(set(map(tuple, shared))) == 3
    assert shared[:2] == woken[:2] == own


def test_options_are_read_as_vllm_serve_reads_them(base, tmp_path):
    from vllm.tool_parsers import ToolParserManager

    (plugin := tmp_path / "own_parser.py").write_text(
        "from vllm.tool_parsers import ToolParser, ToolParserManager\n"
        "@ToolParserManager.register_module('own')\n"
        "class Own(ToolParser): ...\n"
    )
    given = {
        "max_model_len": "8k",
        "kv_cache_memory_bytes": "4G",
        "tool_parser_plugin": str(plugin),
        "enable_prefix_caching": False,
        "compilation_config": {"cudagraph_capture_sizes": [1, 2]},
        "override_generation_config": {"temperature": 0.5},
        "served_model_name": "mine",
        "seed": 3,
    }
    found = server_arguments(given)
    assert (found.max_model_len, found.kv_cache_memory_bytes, found.enable_prefix_caching) == (8000, 4 << 30, False)
    assert (found.compilation_config.cudagraph_capture_sizes, found.served_model_name) == ([1, 2], ["mine"])
    assert (found.override_generation_config, found.seed) == ({"temperature": 0.5}, 3)
    assert "own" in ToolParserManager.list_registered()
    assert [server_arguments({"max_model_len": each}).max_model_len for each in ("auto", -1)] == [-1, -1]
    for bad, words in {"dtype": "invalid choice", "max_modl_len": "max_model_len", "config": "engine itself"}.items():
        with pytest.raises(InputError, match=words):
            server_arguments({bad: "odd"})
