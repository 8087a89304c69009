"""Small chat and encoder-decoder models on a CPU, through transformers, in batches."""

import asyncio
import itertools
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from esel.core.calls import Answer, Failure, Fault, OnDelta, Request, Response
from esel.core.errors import InputError, describe
from esel.models.backends.chat import (
    MARKERS_DROPPED,
    NO_TEMPLATE,
    PLAIN_TEMPLATE,
    check_length,
    check_system_text,
    drops_markers,
    open_thought,
    split_sampling,
    template_failure,
    template_named,
    thinking_markers,
)
from esel.models.backends.cpu_steps import Job, Steps, send, stop_at
from esel.models.config.images import without_images
from esel.models.config.models import TransformersConfig

DEFAULT_MAX_TOKENS = 256
GATHER_SECONDS = 0.05  # requests arrive in several groups, moments apart
MAX_BATCH_TOKENS = 2048  # past this a CPU gains nothing from batching, and padding is pure cost


@dataclass(frozen=True)
class _Prompt:
    place: int
    job: Job
    opening: str  # of the reply
    tokens: list[int]


class CpuBackend:
    """Requests that arrive together with the same sampling settings run together, in one background thread."""

    def __init__(self, config: TransformersConfig) -> None:
        import torch
        import transformers as hf

        torch.set_num_threads(config.threads or 1)
        hf.logging.set_verbosity_error()
        hf.logging.disable_progress_bar()
        named = {"revision": config.revision} if config.revision else {}
        shape = hf.AutoConfig.from_pretrained(config.model, **named)
        self._seq2seq = bool(shape.is_encoder_decoder)
        self._tokenizer = hf.AutoTokenizer.from_pretrained(config.model, **named)
        self._markers = thinking_markers(self._tokenizer)
        self._template = template_named(config.chat_template)
        if not (self._template or self._tokenizer.chat_template):
            if not self._seq2seq:
                raise InputError(NO_TEMPLATE)
            self._template = PLAIN_TEMPLATE
        self._tokenizer.pad_token = self._tokenizer.pad_token or self._tokenizer.eos_token
        self._tokenizer.padding_side = "right" if self._seq2seq else "left"
        kind = hf.AutoModelForSeq2SeqLM if self._seq2seq else hf.AutoModelForCausalLM
        self._model = kind.from_pretrained(config.model, dtype=torch.float32, **named).eval()
        self._window = getattr(shape, "max_position_embeddings", None) or self._tokenizer.model_max_length
        self._queue: list[Job] = []
        self._draining: asyncio.Task[None] | None = None

    @classmethod
    async def open(cls, config: TransformersConfig) -> "CpuBackend":
        return cls(config)

    async def generate(self, request: Request, on_delta: OnDelta | None = None) -> Response:
        if without_images(request.messages)[1]:
            return Failure(Fault.REJECTED, "the transformers backend takes no images; use vllm or openai")
        answer: asyncio.Future[Response] = asyncio.get_running_loop().create_future()
        self._queue.append(Job(request, answer, on_delta))
        if self._draining is None or self._draining.done():
            self._draining = asyncio.create_task(self._drain())
        return await answer

    async def close(self) -> None:
        self._queue.clear()

    async def _drain(self) -> None:
        while self._queue:
            await asyncio.sleep(GATHER_SECONDS)
            first = self._queue[0].request
            alike = [(each.sampling, each.choices) == (first.sampling, first.choices) for each, *_ in self._queue]
            batch = list(itertools.compress(self._queue, alike))
            self._queue = [item for item, taken in zip(self._queue, alike, strict=True) if not taken]
            try:
                responses = await asyncio.to_thread(self._answer_all, batch)
            except Exception as error:
                fault = Fault.REJECTED if isinstance(error, ValueError | TypeError) else Fault.TRANSIENT
                responses = [Failure(fault, describe(error))] * len(batch)
            for job, response in zip(batch, responses, strict=True):
                if not job.reply.done():
                    job.reply.set_result(response)

    def _answer_all(self, jobs: list[Job]) -> list[Response]:
        requests = [job.request for job in jobs]
        options, for_template = split_sampling(requests[0].sampling)
        reply_tokens = 0 if self._seq2seq else options.get("max_tokens", DEFAULT_MAX_TOKENS)
        responses: dict[int, Response] = {}
        prompts = []
        for place, request in enumerate(requests):
            try:
                text = self._tokenizer.apply_chat_template(
                    request.messages,
                    chat_template=self._template,
                    tokenize=False,
                    bos_token=self._bos,
                    **for_template,
                )
                # A chat template writes its own start token; an encoder's input needs its end token added.
                tokens = self._tokenizer(text, add_special_tokens=self._seq2seq)["input_ids"]
            except Exception as error:
                responses[place] = template_failure(error, request.messages)
                continue
            too_long = check_length(len(tokens), reply_tokens, self._window)
            if refusal := check_system_text(request.messages, text) or too_long:
                responses[place] = refusal
            else:
                prompts.append(_Prompt(place, jobs[place], open_thought(text, request), tokens))
        prompts.sort(key=lambda prompt: -len(prompt.tokens))
        while prompts:
            # A seed fixes one stream for a whole batch, so seeded requests go one by one.
            size = 1 if "seed" in options and options.get("temperature") else MAX_BATCH_TOKENS // len(prompts[0].tokens)
            batch, prompts = prompts[: max(1, size)], prompts[max(1, size) :]
            responses.update(
                zip(
                    (prompt.place for prompt in batch), self._complete(batch, options, requests[0].choices), strict=True
                )
            )
        return [responses[place] for place in range(len(requests))]

    @property
    def _bos(self) -> str:
        return "" if self._seq2seq else self._tokenizer.bos_token or ""

    def _complete(self, prompts: list[_Prompt], sampling: dict[str, Any], choices: tuple[str, ...]) -> list[Response]:
        import torch

        options = dict(sampling)
        stop = options.pop("stop", [])
        stops = [stop] if isinstance(stop, str) else stop
        if "seed" in options:
            torch.manual_seed(options.pop("seed"))
        options["max_new_tokens"] = options.pop("max_tokens", DEFAULT_MAX_TOKENS)
        if temperature := options.pop("temperature", 0):
            options = {"top_k": 0, **options, "temperature": float(temperature)}
        if stops:
            options |= {"stop_strings": stops, "tokenizer": self._tokenizer}
        inputs = self._tokenizer.pad({"input_ids": [prompt.tokens for prompt in prompts]}, return_tensors="pt")
        start = 1 if self._seq2seq else inputs["input_ids"].shape[1]
        if choices:
            options["prefix_allowed_tokens_fn"] = lambda row, tokens: self._continuations(
                choices, tokens[start:].tolist()
            )
        steps = Steps([prompt.job for prompt in prompts], self._tokenizer, start, stops)
        options["stopping_criteria"] = [steps.see_tokens]
        if options.pop("logprobs", False):
            options["logits_processor"] = [steps.see_scores]
        for prompt in prompts:
            send(prompt.job, prompt.opening)
        with torch.inference_mode():
            rows = self._model.generate(
                **inputs, **options, do_sample=bool(temperature), pad_token_id=self._tokenizer.pad_token_id
            )
        replies = rows[:, start:].tolist()
        return [
            self._decode(prompt, reply, stops, steps.logprobs(row, reply))
            for row, (prompt, reply) in enumerate(zip(prompts, replies, strict=True))
        ]

    def _continuations(self, choices: tuple[str, ...], reply: list[int]) -> list[int]:
        end = self._tokenizer.eos_token_id
        spellings = [[*self._tokenizer.encode(choice, add_special_tokens=False), end] for choice in choices]
        return [tokens[len(reply)] for tokens in spellings if tokens[:-1][: len(reply)] == reply] or [end]

    def _decode(self, prompt: _Prompt, reply: list[int], stops: list[str], logprobs: list[Any]) -> Response:
        named = self._model.generation_config.eos_token_id
        ends = {*(named if isinstance(named, list) else [named]), self._tokenizer.pad_token_id}
        length = next((place + 1 for place, token in enumerate(reply) if token in ends), None)
        text = self._tokenizer.decode(reply[:length], skip_special_tokens=True)
        if drops_markers(self._markers, reply[:length], text):
            return Failure(Fault.MISUSE, f"{MARKERS_DROPPED} Run it on vllm, with its reasoning_parser", billed=True)
        cut, logprobs = stop_at(text, stops), logprobs[:length]
        truncated = length is None and cut is None
        return Answer(
            prompt.opening + text[:cut],
            None,
            truncated,
            len(prompt.tokens),
            len(reply[:length]),
            logprob=fmean(each["logprob"] for each in logprobs) if logprobs else None,
            extras={"logprobs": logprobs} if logprobs else {},
        )
