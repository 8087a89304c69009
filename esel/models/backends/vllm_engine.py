"""Asks a vLLM engine through the chat layer of `vllm serve`, in this process and with no HTTP between them."""

import dataclasses
from contextlib import aclosing
from typing import Any, Self

from esel.core.calls import Delta, Failure, Fault, OnDelta, Request, Response
from esel.core.errors import describe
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
from esel.models.backends.streams import STREAMING, StreamReader
from esel.models.backends.vllm_options import EnginePlan
from esel.models.backends.vllm_process import VllmProcess
from esel.models.config.models import VllmConfig

NOT_HELD = Failure(Fault.LOST, "its engine no longer holds its weights", billed=True)


class VllmBackend:
    """One model's use of an engine, for one turn. Requests stream in, and the engine batches them continuously.

    Invariant: a reply leaves only if the turn in which this was made has lasted from before its request until after.
    """

    def __init__(self, config: VllmConfig, process: VllmProcess, adapter: str | None) -> None:
        self._process, self._turn, self._owns_process = process, process.turn, False
        engine = self._engine = process.engine
        self._chat = process.state.openai_serving_chat
        self._splits_reasoning = bool(engine.vllm_config.structured_outputs_config.reasoning_parser)
        self._fixed: dict[str, Any] = {"model": adapter, "return_prompt_text": True}
        tokenizer = None if self._splits_reasoning else getattr(engine, "tokenizer", None)
        self._markers = {} if tokenizer is None else thinking_markers(tokenizer)
        if self._markers:
            self._fixed["return_token_ids"] = True
        if config.chat_template:  # with each request, since vLLM then refuses one that the tokenizer would ignore
            self._fixed["chat_template"] = template_named(config.chat_template)

    @classmethod
    async def on(cls, process: VllmProcess, config: VllmConfig) -> Self:
        """The engine must hold this model's weights."""
        return cls(config, process, await process.admit(config))

    @classmethod
    async def open(cls, config: VllmConfig) -> Self:
        """On an engine of its own."""
        process = await VllmProcess.start(config, EnginePlan(adapters=(config,) if config.lora else ()))
        try:
            backend = await cls.on(process, config)
        except BaseException:
            await process.close()
            raise
        backend._owns_process = True
        return backend

    async def generate(self, request: Request, on_delta: OnDelta | None = None) -> Response:
        def pass_on(delta: Delta) -> None:
            if on_delta and self._process.holds(self._turn):
                on_delta(delta)

        if not self._process.holds(self._turn):
            return NOT_HELD
        response = await self._generate(request, on_delta and pass_on)
        return response if self._process.holds(self._turn) else NOT_HELD

    async def _generate(self, request: Request, on_delta: OnDelta | None) -> Response:
        from vllm.entrypoints.serve.exception_handling.error_response import create_error_response

        try:
            reply = (
                await self._streamed(request, on_delta) if on_delta else (await self._complete(request)).model_dump()
            )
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

    async def _streamed(self, request: Request, on_delta: OnDelta) -> dict[str, Any]:
        events = await self._complete(dataclasses.replace(request, sampling=request.sampling | STREAMING))
        if hasattr(events, "model_dump"):  # an error
            return dict(events.model_dump())
        reader, prompt = StreamReader(on_delta), ""
        async with aclosing(events):
            async for event in events:
                reader.feed(event.encode())
                if not prompt and (prompt := reader.heading.get("prompt_text", "")):  # it comes before any token
                    if refusal := check_system_text(request.messages, prompt):
                        raise ValueError(refusal.message)
                    if not self._splits_reasoning and (opening := open_thought(prompt, request)):
                        on_delta(Delta(opening))
        if self._engine.errored:
            raise RuntimeError(reader.heading.get("error"))
        return reader.whole()

    async def _complete(self, request: Request) -> Any:
        from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest

        choices = {"structured_outputs": {"choice": list(request.choices)}} if request.choices else {}
        fields = {**request.sampling, **choices, **self._fixed, "messages": request.messages}
        body = ChatCompletionRequest(**fields | self._process.salted(fields.get("cache_salt")))
        if body.model_extra:  # the server would ignore a misspelt key
            raise ValueError(f"vLLM has no sampling key {min(body.model_extra)!r}")
        return await self._chat.create_chat_completion(body)

    async def close(self) -> None:
        if self._owns_process:
            await self._process.close()


def _in_own_words(failure: Failure, reply: dict[str, Any], request: Request) -> Failure:
    """There was no HTTP to speak of."""
    message = " ".join(reply["error"]["message"].split()) if "error" in reply else failure.message
    has_system = any(turn["role"] == "system" for turn in request.messages)
    if has_system and failure.fault is Fault.REJECTED and ("system" in message.lower() or "role" in message):
        message = f"{message.rstrip('.')}. {MERGE_HINT}"
    return dataclasses.replace(failure, message=message)
