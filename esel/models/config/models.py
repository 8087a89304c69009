"""The config's sections for prompts, models and the judge. `docs/models.md` and `docs/graders.md` are their manuals."""

import math
import re
import shlex
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import parse_qs, urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    JsonValue,
    field_validator,
    model_validator,
)

from esel.core.calls import LIMITS
from esel.core.settings import CallCost, Count, Number, Strict, Whole
from esel.models.config.vllm_keys import decisive_options
from esel.models.graders.custom import FunctionName

HEADER_NAME = re.compile(r"(?!(content-(length|type)|proxy-authorization|transfer-encoding)$)[\w.-]+", re.I | re.A)
SECRET_PARAMETER = re.compile(r"(key|token|secret|password|^sig|signature|^code)$", re.IGNORECASE)


def _check_sampling(sampling: dict[str, JsonValue]) -> dict[str, JsonValue]:
    for key, value in sampling.items():
        number = isinstance(value, int | float) and not isinstance(value, bool)
        if value is None:
            continue
        if key in ("model", "messages", "stream") or (key == "n" and value != 1):
            raise ValueError(f"esel sets {key!r} itself; remove it")
        if key in ("temperature", "top_p") and not number:
            raise ValueError(f"{key} must be a number")
        if key in LIMITS and not (type(value) is int and value > 0):
            raise ValueError(f"{key} must be a whole number above 0")
    return sampling


JsonOptions = Annotated[dict[str, JsonValue], BeforeValidator(lambda value: {} if value is None else value)]
Sampling = Annotated[JsonOptions, AfterValidator(_check_sampling)]
Seconds = Annotated[Number, Field(gt=0)]


class Example(Strict):
    """One exchange that is shown before the task."""

    user: str
    assistant: str


class PromptConfig(Strict):
    system: str | None = None
    user: str | None = None
    examples: list[Example] = []
    messages: str | None = None
    images: str | None = None
    tools: str | None = None
    settings: str | None = None
    sampling: Sampling = {}

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        return {"user": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _has_content(self) -> Self:
        if not (self.user or self.messages):
            raise ValueError("give 'user' (a template) or 'messages' (the task field with a conversation)")
        if self.images and not self.user:
            raise ValueError("images go with the 'user' message, so give one")
        return self


def _without_dollar_signs(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {key: each.removeprefix("$") if isinstance(each, str) else each for key, each in value.items()}


class Tier(Strict):
    """What a million tokens cost in a call whose prompt has more tokens than `above`."""

    above: Count
    input: CallCost
    output: CallCost


class Price(Strict):
    """Dollars: for a million tokens read and written, for a call, and for an hour of one GPU."""

    input: CallCost | None = None
    output: CallCost | None = None
    cached_input: CallCost | None = None
    cache_write: CallCost | None = None
    tiers: list[Annotated[Tier, BeforeValidator(_without_dollar_signs)]] | None = None
    call: CallCost = 0
    gpu_hour: CallCost = 0

    @model_validator(mode="before")
    @classmethod
    def _from_free(cls, value: Any) -> Any:
        if value and isinstance(value, dict):
            return _without_dollar_signs(value)
        if type(value) in (int, float) and value == 0:
            return {}
        raise ValueError("give {input: 0.15, output: 0.6} for a million tokens, {gpu_hour: 3.5}, {call: 0.01}, or 0")

    @model_validator(mode="after")
    def _has_both_kinds_of_token(self) -> Self:
        if (self.input is None) != (self.output is None):
            raise ValueError("give both input and output, even if one is 0")
        if self.cached_input is not None and (self.input is None or self.cached_input > self.input):
            raise ValueError("cached_input needs input, and cannot be above it")
        if self.cache_write is not None and (self.input is None or self.cache_write < self.input):
            raise ValueError("cache_write needs input, and cannot be below it: it is the whole price of such a token")
        if self.tiers and not (self.input or self.output):
            raise ValueError("tiers needs input and output, which are the prices of a short prompt")
        return self


def _check_variable(name: str) -> str:
    if not name.isidentifier():
        raise ValueError("give the name of an environment variable, such as MY_KEY, and not the key")
    return name


Variable = Annotated[str, AfterValidator(_check_variable)]
Command = Annotated[
    list[str],
    BeforeValidator(lambda value: shlex.split(value) if isinstance(value, str) else value),
    Field(min_length=1),
]


def _check_replicas(value: Any) -> Any:
    if value != "auto" and not (type(value) is int and value > 0):
        raise ValueError("give auto, or a whole number above 0")
    return value


class BaseModelConfig(Strict):
    implementation: ClassVar[str]  # its `Backend`, as module:Class, which is imported only where the model runs
    packages: ClassVar[tuple[str, ...]] = ()  # what the backend imports, and the extra that installs them
    extra: ClassVar[str] = ""

    backend: str
    model: Annotated[str, Field(min_length=1)]
    revision: str | None = None
    prompts: Annotated[dict[str, PromptConfig | None], Field(min_length=1)] | None = None
    sampling: Sampling = {}
    system_prompt: Literal["send", "merge"] = "send"
    concurrency: Count = 16
    retries: Annotated[Whole, Field(ge=0)] = 5
    max_restarts: Annotated[Whole, Field(ge=0)] = 3
    price: Price | None = None
    image_tokens: Count = 16384  # the most that one image can count as

    @model_validator(mode="after")
    def _rents_only_gpus_that_it_holds(self) -> Self:
        if self.price and self.price.gpu_hour and not getattr(self, "gpus", 0):
            raise ValueError("price.gpu_hour is for a vllm model that holds GPUs; price this one by tokens or by call")
        return self

    @field_validator("prompts", mode="before")
    @classmethod
    def _from_names(cls, value: Any) -> Any:
        """A list names prompts of the top level."""
        return dict.fromkeys(map(str, value)) if isinstance(value, list) else value

    def variables(self) -> dict[str, str]:
        """The environment variables that hold its secrets, by the key that names each."""
        return {}

    def identity(self) -> dict[str, object]:
        """What decides this model's answers, beside the messages and the sampling settings."""
        return {"model": self.model, "revision": self.revision, "backend": self.backend}


class OpenAIConfig(BaseModelConfig):
    implementation = "esel.models.backends.endpoint:EndpointBackend"

    backend: Literal["openai"]
    base_url: str
    api_key_env: Variable | None = None
    api_key_command: Command | None = None
    headers: dict[str, Variable] = {}
    requests_per_minute: Annotated[Number, Field(ge=0.1)] | None = None
    same_as: str | None = None
    provider: str | None = None
    router: bool = False
    max_reply_tokens: Count | None = None
    timeout: Seconds = 600

    @field_validator("base_url", "same_as")
    @classmethod
    def _is_url(cls, url: str | None) -> str | None:
        if url is None:
            return None
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError("give a full address, such as http://127.0.0.1:8000/v1")
        if parts.username or parts.password or any(map(SECRET_PARAMETER.search, parse_qs(parts.query))):
            raise ValueError("an address may hold no password and no key; name a key in api_key_env or headers")
        path, mark, query = url.partition("?")
        return path.rstrip("/").removesuffix("/chat/completions") + (mark + query if query else "")

    @field_validator("headers")
    @classmethod
    def _are_headers(cls, headers: dict[str, str]) -> dict[str, str]:
        if not all(map(HEADER_NAME.fullmatch, headers)):
            raise ValueError("each key must be the name of a header, such as api-key, that esel does not set itself")
        return headers

    @model_validator(mode="after")
    def _has_one_authorization(self) -> Self:
        if (
            sum(map(bool, [self.api_key_env, self.api_key_command, "authorization" in map(str.lower, self.headers)]))
            > 1
        ):
            raise ValueError("give only one of api_key_env, api_key_command and an Authorization header")
        return self

    def variables(self) -> dict[str, str]:
        key = {"api_key_env": self.api_key_env} if self.api_key_env else {}
        return key | {f"headers.{header}": name for header, name in self.headers.items()}

    def identity(self) -> dict[str, object]:
        # Servers often call whatever they serve by one name, so the address is part of the identity.
        return {**super().identity(), "base_url": self.same_as or self.base_url}


class LocalModelConfig(BaseModelConfig):
    chat_template: str | None = None
    load_timeout: Seconds = 3600
    timeout: Seconds = 1800
    replicas: Annotated[int | Literal["auto"], BeforeValidator(_check_replicas)] = "auto"

    def identity(self) -> dict[str, object]:
        return {**super().identity(), "chat_template": self.chat_template}


class VllmConfig(LocalModelConfig):
    implementation = "esel.models.backends.vllm_engine:VllmBackend"
    packages = ("vllm",)
    extra = "vllm"

    backend: Literal["vllm"]
    gpus: Annotated[Number, Field(ge=0)] = 1
    accelerator: Annotated[str, Field(min_length=1)] | None = None
    engine: JsonOptions = {}
    lora: Annotated[str, Field(min_length=1)] | None = None
    share_engine: bool = True
    concurrency: Count = 256

    @model_validator(mode="after")
    def _fits_its_gpus(self) -> Self:
        if "lora_modules" in self.engine:
            raise ValueError("name the adapter in lora, beside model, and not in engine")
        if self.gpus > 1 and not self.gpus.is_integer():
            raise ValueError("gpus above 1 must be a whole number")
        if 0 < self.gpus < 0.01:
            raise ValueError("a fraction of a GPU must be at least 0.01")
        if self.accelerator and not self.gpus:
            raise ValueError("accelerator needs gpus above 0")
        sizes = [self.engine.get(f"{kind}_parallel_size", 1) for kind in ("tensor", "pipeline", "data")]
        if not all(type(size) is int and size > 0 for size in sizes):
            raise ValueError("engine's parallel sizes must be whole numbers above 0")
        needed = self.parallel_size("tensor", "pipeline", "data")
        spare = max(1, self.gpus) / needed  # tensor parallelism takes them, unless its size is given
        if self.gpus and (spare != 1 if "tensor_parallel_size" in self.engine else spare % 1):
            raise ValueError(f"engine's parallel sizes use {needed} GPUs; set gpus to {needed}")
        memory = self.engine.get("gpu_memory_utilization", 0)
        if isinstance(memory, int | float) and 0 < self.gpus < min(1, memory):
            raise ValueError(
                f"engine's gpu_memory_utilization is a share of the whole GPU, of which this model has {self.gpus:g}; "
                "leave it out, or lower it"
            )
        return self

    @property
    def thinks(self) -> bool:
        """Whether vLLM lets it reason before a constraint on its reply applies. gpt-oss has its parser by default."""
        structured = self.engine.get("structured_outputs_config")
        parsers = (
            options.get("reasoning_parser") for options in (self.engine, structured) if isinstance(options, dict)
        )
        return any(parsers) or "gpt-oss" in self.model.lower()

    def parallel_size(self, *kinds: str) -> int:
        return math.prod(int(str(self.engine.get(f"{kind}_parallel_size", 1))) for kind in kinds)

    def identity(self) -> dict[str, object]:
        engine = decisive_options(self.engine)
        return {**super().identity(), "engine": engine, "lora": self.lora}


class TransformersConfig(LocalModelConfig):
    implementation = "esel.models.backends.cpu:CpuBackend"
    packages = ("torch", "transformers")
    extra = "cpu"

    backend: Literal["transformers"]
    threads: Count | None = None


ModelConfig = Annotated[OpenAIConfig | VllmConfig | TransformersConfig, Field(discriminator="backend")]


class JudgeOptions(Strict):
    input: str = "question"
    criteria: str | None = None
    reference: str | None = None
    orders: Literal["both", "one"] = "both"

    def shares_engine_with(self, model: BaseModelConfig) -> bool:
        """Whether that model has all that this section says of its own, and no adapter that it does not name."""
        stated = {*self.model_fields_set, "lora"} - {*JudgeOptions.model_fields, "sampling"}
        return all(getattr(self, key, None) == getattr(model, key, None) for key in stated)


class OpenAIJudge(OpenAIConfig, JudgeOptions):
    pass


class VllmJudge(VllmConfig, JudgeOptions):
    pass


class TransformersJudge(TransformersConfig, JudgeOptions):
    pass


class FunctionJudge(Strict):
    backend: Literal["python"]
    function: FunctionName
    revision: str | None = None
    orders: Literal["both", "one"] = "both"
    concurrency: Count = 1
    retries: Annotated[Whole, Field(ge=0)] = 2
    max_call_cost: CallCost | None = None


def _expand_judge(section: Any) -> Any:
    """`judge: module:function` is short for the `python` backend."""
    section = {"function": section} if isinstance(section, str) else section
    return {"backend": "python", **section} if isinstance(section, dict) and "function" in section else section


JudgeConfig = Annotated[
    OpenAIJudge | VllmJudge | TransformersJudge | FunctionJudge,
    Field(discriminator="backend"),
    BeforeValidator(_expand_judge),
]


def merge_sampling(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Later layers win, null removes a key, and 0.0 is 0 so that respelling it costs nothing."""
    merged = {key: value for layer in layers for key, value in layer.items()}
    return {
        key: int(value) if isinstance(value, float) and value.is_integer() else value
        for key, value in merged.items()
        if value is not None
    }
