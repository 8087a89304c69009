"""One vLLM engine through its life: it starts, sleeps, wakes, takes another checkpoint's weights, and gains adapters.

Invariant: `turn` is None from before anything is done to the weights until they have been verified, and is then a new
object. If any step fails it stays None, so the engine never answers again.
"""

import asyncio
import math
from argparse import Namespace
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from esel.core.errors import InputError, describe
from esel.core.hashing import digest
from esel.models.backends.checkpoints import ReloadableWeights, base_key, fetch, weight_bytes
from esel.models.backends.vllm_options import EnginePlan, has_worker_checks, planned_options, server_arguments
from esel.models.config.models import VllmConfig

PROBE = "Seven ships left the harbour at dawn, and 12 + 30 ="
PROBE_TOLERANCE = 0.05  # in any one of its tokens' log-probabilities


class WrongWeights(Exception):
    """An engine cannot be shown to hold the weights that it was to take."""


@dataclass(frozen=True)
class Abilities:
    """What an engine that has started can do between turns."""

    sleeps: bool = False
    reloads: bool = False  # so it can drop its weights, or take others
    weight_bytes: int | None = None


class VllmProcess:
    """Owns the engine, and the record of which weights it holds."""

    def __init__(self, config: VllmConfig, engine: Any, state: Namespace, stack: AsyncExitStack) -> None:
        self.engine, self.state, self._stack = engine, state, stack
        self.abilities = Abilities()
        self.turn: object | None = None
        self._weights: str | None = base_key(config)  # None while it has none, on the GPU or in the host
        self._checkpoint: ReloadableWeights | None = None  # if it reloads
        self._asleep = self._broken = False
        self._probes: dict[str, list[float]] = {}  # what each model's weights first made of PROBE
        self._adapters: dict[str, str] = {}
        self._adding = asyncio.Lock()

    @classmethod
    async def start(cls, config: VllmConfig, plan: EnginePlan) -> Self:
        """It holds up the event loop while the engine starts."""
        from vllm.entrypoints.launchers.api_server.entry import build_async_engine_client, init_app_state
        from vllm.platforms import current_platform as platform

        folder = fetch(config, weights=True) if plan.takes_turns else None
        can_sleep = platform.is_sleep_mode_available() and platform.is_cumem_allocator_available()
        options = planned_options(config, plan, can_sleep=can_sleep)
        arguments, state = server_arguments(options), Namespace()
        async with AsyncExitStack() as stack:
            engine = await stack.enter_async_context(build_async_engine_client(arguments))
            arguments.structured_outputs_config = engine.vllm_config.structured_outputs_config  # parsed by now
            await init_app_state(engine, state, arguments, await engine.get_supported_tasks())
            if not getattr(state, "openai_serving_chat", None):
                raise InputError(f"{config.model} is not a model that generates text")
            process = cls(config, engine, state, stack)
            # A CPU build has no device memory to free, and otherwise sleeps like any other.
            if plan.takes_turns and (options["enable_sleep_mode"] or platform.is_cpu()):
                await process._learn_abilities(config, plan, folder)
            process._stack, process.turn = stack.pop_all(), object()
            return process

    async def _learn_abilities(self, config: VllmConfig, plan: EnginePlan, folder: Path | None) -> None:
        """It will do only what the checks can vouch for, and they must pass on weights that were freshly loaded."""
        try:
            await self._check_probe(base_key(config))
            size = weight_bytes(folder) if folder else None
            if has_checks := has_worker_checks(config, plan):
                size = max(size or 0, sum(await self.engine.collective_rpc("esel_weight_bytes")))
            self.abilities = Abilities(True, False, size)
            checkpoint = ReloadableWeights.of(config, folder) if has_checks and not plan.adapters else None
            if checkpoint and all(await self.engine.collective_rpc("esel_holds_only_plain_weights")):
                await self._check_values(checkpoint)
                self.abilities, self._checkpoint = Abilities(True, True, size), checkpoint
        except Exception as error:
            print(f"esel will not {'reload' if self.abilities.sleeps else 'wake'} this engine: {describe(error)}")

    def holds(self, turn: object | None) -> bool:
        return turn is not None and turn is self.turn

    def salted(self, salt: object) -> dict[str, str]:
        """A request's field that keeps it from the cached prefixes of other weights, should any have been left."""
        return {"cache_salt": digest([self._weights, salt])} if self._checkpoint else {}

    async def admit(self, config: VllmConfig) -> str | None:
        """Make ready to answer as this model. Returns the name of its adapter."""
        from vllm.entrypoints.serve.lora.protocol import LoadLoRAAdapterRequest

        async with self._adding:
            if config.lora and config.lora not in self._adapters and self.turn:
                name = f"esel-adapter-{digest(config.lora)}"
                request = LoadLoRAAdapterRequest(lora_name=name, lora_path=config.lora)
                if not isinstance(reply := await self.state.openai_serving_models.load_lora_adapter(request), str):
                    kind = RuntimeError if self.engine.errored else InputError
                    raise kind(f"cannot load the adapter {config.lora}: {reply.error.message.rstrip('.')}")
                self._adapters[config.lora] = name
        if self.turn is None or self._weights != base_key(config):
            raise WrongWeights(f"the engine does not hold {config.model}")
        return self._adapters[config.lora] if config.lora else None

    async def sleep(self, *, in_memory: bool) -> None:
        """Free the GPU. It also ends any request that is left, and clears the prefix cache."""
        self.turn, was_broken, self._broken = None, self._broken, True
        if was_broken or not self.abilities.sleeps or not (in_memory or self.abilities.reloads):
            raise WrongWeights("the engine could not wake from this sleep")
        if not self._asleep:
            self._weights = self._weights if in_memory else None
            await self.engine.sleep(level=1 if in_memory else 2)
        self._asleep, self._broken = True, False

    async def hold(self, config: VllmConfig) -> None:
        """Wake with this model's weights, reading them unless they are the ones that it has."""
        if (weights := base_key(config)) == self._weights and self.turn:
            return
        checkpoint = None
        if weights != self._weights:
            checkpoint = await asyncio.to_thread(lambda: ReloadableWeights.of(config, fetch(config, weights=True)))
            if not (checkpoint and self._checkpoint and checkpoint.can_replace(self._checkpoint)):
                raise WrongWeights(f"{config.model} differs from the engine's model in more than its weights")
        await self.sleep(in_memory=checkpoint is None)  # a reload needs room, which the KV cache gives up
        self._broken = True
        if checkpoint:
            await self._reload(checkpoint)
        await self.engine.wake_up()
        if await self.engine.is_sleeping() or not await self.engine.reset_prefix_cache():
            raise WrongWeights("the engine did not wake with an empty prefix cache")
        await self._check_probe(weights)
        self._weights, self._asleep, self._broken, self.turn = weights, False, False, object()

    async def _reload(self, checkpoint: ReloadableWeights) -> None:
        """vLLM only logs a warning when a layer keeps its old weights, so these are first made unusable."""
        self._weights = None
        await self.engine.wake_up(tags=["weights"])
        await self.engine.collective_rpc("esel_spoil_weights")
        await self.engine.collective_rpc("reload_weights", kwargs={"weights_path": str(checkpoint.folder)})
        await self._check_values(checkpoint)

    async def _check_values(self, checkpoint: ReloadableWeights) -> None:
        if spoilt := [name for names in await self.engine.collective_rpc("esel_spoilt_weights") for name in names]:
            raise WrongWeights(f"{spoilt[0]} was not reloaded")
        lacking = await self.engine.collective_rpc("esel_missing_weights", args=(list(map(str, checkpoint.files)),))
        if missing := set(lacking[0]).intersection(*lacking):
            raise WrongWeights(f"{min(missing)} is not in the engine")

    async def _check_probe(self, weights: str) -> None:
        """The whole model must compute, and as it did when it last had these weights."""
        from vllm.entrypoints.openai.completion.protocol import CompletionRequest

        request = CompletionRequest(prompt=PROBE, max_tokens=1, temperature=0, echo=True, logprobs=0)
        reply = await self.state.openai_serving_completion.create_completion(request)
        found = list(reply.choices[0].logprobs.token_logprobs[1:])
        before = self._probes.setdefault(weights, found)
        if not found or len(found) != len(before) or not all(map(_agree, found, before)):
            raise WrongWeights("its reply to a probe is not the one that these weights give")

    async def close(self) -> None:
        self.turn = None
        await self._stack.aclose()


def _agree(value: float, other: float) -> bool:
    """Never for NaN, nor for the -9999 that vLLM gives in place of what is not finite."""
    return value > -9999 and math.isclose(value, other, abs_tol=PROBE_TOLERANCE)
