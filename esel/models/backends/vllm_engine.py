"""vLLM's async engine and the chat layer of `vllm serve`, in this process and with no HTTP between them."""

import dataclasses
from argparse import Namespace
from contextlib import AsyncExitStack
from typing import Any, Self

from esel.core.calls import Failure, Fault, Request, Response
from esel.core.errors import InputError, describe, suggest
from esel.models.backends.chat import (
    MARKERS_DROPPED,
    MERGE_HINT,
    NO_TEMPLATE,
    check_system_text,
    drops_markers,
    open_thought,
    template_named,
    thinking_markers,
)
from esel.models.backends.cuts import checked_for_room
from esel.models.backends.replies import read_reply
from esel.models.config.models import VllmConfig

ADAPTER = "esel-adapter"  # the name that a LoRA adapter is served under


def engine_options(config: VllmConfig) -> dict[str, Any]:
    """esel's choices for the engine, under the user's own."""
    options: dict[str, Any] = {
        "model": config.model,
        "enable_prefix_caching": True,
        "disable_log_stats": True,
    }
    if config.revision:
        options |= {"revision": config.revision, "tokenizer_revision": config.revision}
    if config.lora:
        options["enable_lora"] = True
    if config.engine.get("tool_call_parser"):
        options["enable_auto_tool_choice"] = True
    if config.gpus > 1:
        # The actor holds the GPUs, so vLLM must start its own processes on them and not ask Ray for more.
        tensor = int(config.gpus) // config.parallel_size("pipeline", "data")
        options |= {"tensor_parallel_size": tensor, "distributed_executor_backend": "mp"}
    elif 0 < config.gpus < 1:
        options["gpu_memory_utilization"] = 0.9 * config.gpus
    return options | config.engine


def _server_arguments(config: VllmConfig) -> Namespace:
    """What `vllm serve` would have made of these options on its command line."""
    from vllm import AsyncEngineArgs
    from vllm.entrypoints.cli.serve import make_arg_parser
    from vllm.entrypoints.openai.models.protocol import LoRAModulePath
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    arguments: Namespace = make_arg_parser(FlexibleArgumentParser()).parse_args([])
    options = engine_options(config)
    known = {*vars(arguments), *(field.name for field in dataclasses.fields(AsyncEngineArgs))}
    if unknown := sorted(options.keys() - known):
        raise InputError(f"vLLM has no engine option {unknown[0]!r}. {suggest(unknown[0], sorted(known))}".rstrip("."))
    vars(arguments).update(options, trust_request_chat_template=True)
    if config.lora:
        arguments.lora_modules = [LoRAModulePath(ADAPTER, config.lora)]
    return arguments


class VllmBackend:
    """Owns one vLLM engine. Requests stream in, and the engine batches them continuously."""

    def __init__(self, config: VllmConfig, engine: Any, chat: Any, stack: AsyncExitStack) -> None:
        self._engine, self._chat, self._stack = engine, chat, stack
        self._splits_reasoning = bool(engine.vllm_config.structured_outputs_config.reasoning_parser)
        self._fixed: dict[str, Any] = {"model": ADAPTER if config.lora else None, "return_prompt_text": True}
        tokenizer = None if self._splits_reasoning else getattr(engine, "tokenizer", None)
        self._markers = {} if tokenizer is None else thinking_markers(tokenizer)
        if self._markers:
            self._fixed["return_token_ids"] = True
        if config.chat_template:  # with each request, since vLLM then refuses one that the tokenizer would ignore
            self._fixed["chat_template"] = template_named(config.chat_template)

    @classmethod
    async def open(cls, config: VllmConfig) -> Self:
        from vllm.entrypoints.launchers.api_server.entry import build_async_engine_client, init_app_state

        arguments, state = _server_arguments(config), Namespace()
        async with AsyncExitStack() as stack:
            engine = await stack.enter_async_context(build_async_engine_client(arguments))
            arguments.structured_outputs_config = engine.vllm_config.structured_outputs_config  # parsed by now
            await init_app_state(engine, state, arguments, await engine.get_supported_tasks())
            if not getattr(state, "openai_serving_chat", None):
                raise InputError(f"{config.model} is not a model that generates text")
            return cls(config, engine, state.openai_serving_chat, stack.pop_all())

    async def generate(self, request: Request) -> Response:
        from vllm.entrypoints.serve.exception_handling.error_response import create_error_response

        try:
            reply = (await self._complete(request)).model_dump()
        except Exception as error:
            if self._engine.errored:
                return Failure(Fault.LOST, f"the vLLM engine died ({describe(error)})", billed=True)
            if type(error).__name__ == "ChatTemplateResolutionError":
                return Failure(Fault.MISUSE, NO_TEMPLATE)
            reply = create_error_response(error).model_dump()
        response, prompt = read_reply(200, reply, {}), reply.get("prompt_text")
        if isinstance(response, Failure):
            return _in_own_words(response, reply, request)
        if prompt and (refusal := check_system_text(request.messages, prompt)):
            return refusal
        tokens = reply["choices"][0].get("token_ids") or ()
        if not response.reasoning and drops_markers(self._markers, tokens, response.text or ""):
            return Failure(Fault.MISUSE, f"{MARKERS_DROPPED} Give its reasoning_parser in engine", billed=True)
        opening = open_thought(prompt, request) if prompt and not self._splits_reasoning else ""
        answer = dataclasses.replace(response, text=opening + (response.text or ""), served="")
        return checked_for_room(request, answer, knows_window=True)

    async def _complete(self, request: Request) -> Any:
        from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest

        choices = {"structured_outputs": {"choice": list(request.choices)}} if request.choices else {}
        body = ChatCompletionRequest(**{**request.sampling, **choices, **self._fixed, "messages": request.messages})
        if body.model_extra:  # the server would ignore a misspelt key
            raise ValueError(f"vLLM has no sampling key {min(body.model_extra)!r}")
        return await self._chat.create_chat_completion(body)

    async def close(self) -> None:
        await self._stack.aclose()


def _in_own_words(failure: Failure, reply: dict[str, Any], request: Request) -> Failure:
    """There was no HTTP to speak of."""
    message = " ".join(reply["error"]["message"].split()) if "error" in reply else failure.message
    has_system = any(turn["role"] == "system" for turn in request.messages)
    if has_system and failure.fault is Fault.REJECTED and ("system" in message.lower() or "role" in message):
        message = f"{message.rstrip('.')}. {MERGE_HINT}"
    return dataclasses.replace(failure, message=message)
