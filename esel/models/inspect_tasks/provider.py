"""The model provider that stands in for all of Inspect's own, so that a task can call no model past esel."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, ClassVar

from inspect_ai.model import (
    ChatMessage,
    GenerateConfig,
    ModelAPI,
    ModelOutput,
    _model,
    get_model,
    messages_to_openai,
    model_output_from_openai,
    modelapi,
)
from inspect_ai.tool import ToolChoice, ToolFunction, ToolInfo

from esel.core.calls import BYTES_A_TOKEN, Answer, Failure, Fault, Messages, Response
from esel.core.errors import InputError

PROVIDER = "esel"
# The keys of a GenerateConfig that chat completions has, by their names there.
SAMPLING = {
    **{key: key for key in ("max_tokens", "temperature", "top_p", "top_k", "seed", "reasoning_effort", "logit_bias")},
    **{key: key for key in ("frequency_penalty", "presence_penalty")},
    "stop_seqs": "stop",
}

Asker = Callable[[str, Messages, dict[str, Any]], Awaitable[Response | None]]


class NoReply(Exception):
    """It ends a sample."""


class Relay(ModelAPI):
    ask: ClassVar[Asker | None] = None
    aliases: ClassVar[Mapping[str, str]] = {}
    refuse: ClassVar[Callable[[str], object]] = str

    def __init__(self, model_name: str, **_: Any) -> None:
        """A task's own address and key are not used."""
        super().__init__(model_name)

    def max_connections(self) -> int:
        return 100_000  # esel's queues set the limits

    async def count_text_tokens(self, text: str) -> int:
        """Inspect's own count would download a vocabulary."""
        return max(1, len(text.encode(errors="replace")) // BYTES_A_TOKEN)

    async def generate(
        self, input: list[ChatMessage], tools: list[ToolInfo], tool_choice: ToolChoice, config: GenerateConfig
    ) -> ModelOutput:
        try:
            model, sampling = config_model(self.model_name), _sampling(tools, tool_choice, config)
            if Relay.ask is None:
                raise InputError("the task calls a model outside its samples, which esel cannot put under its cap.")
        except InputError as error:
            Relay.refuse(str(error))  # the task itself may catch the error
            raise
        messages: Any = await messages_to_openai(input)
        response = await Relay.ask(model, messages, sampling)
        if isinstance(response, Answer):
            return await model_output_from_openai(_completion(self.model_name, response))
        if isinstance(response, Failure) and response.fault is Fault.TOO_LONG:  # as Inspect's own providers have it
            return ModelOutput.from_content(self.model_name, response.message, stop_reason="model_length")
        raise NoReply(response.message if response else "esel made no further call for this sample.")


def config_model(name: str) -> str:
    if (model := Relay.aliases.get(name)) is None:
        raise InputError(
            f"the task calls the model {name}, which the config does not have, so its calls would be outside the "
            f"cap. Add it to models under the name {name}. Put it in exclude, unless it is also a candidate."
        )
    return model


def take_over(aliases: Mapping[str, str]) -> None:
    """Have `get_model` give a `Relay` whatever provider is named. Inspect has no public way to do that."""
    relay, providers = modelapi(PROVIDER)(Relay), _model.registry_find  # type: ignore[attr-defined]

    def find(is_wanted: Callable[[Any], bool]) -> list[Any]:
        found = providers(is_wanted)
        return found if found and found[0] in free else [relay]

    free = providers(lambda info: info.type == "modelapi" and info.name.rpartition("/")[2] in ("none", "mockllm"))
    Relay.aliases = aliases
    # The ledger is the cache. Inspect's own would hide what a sample costs, and knows a model only by its name.
    vars(_model).update(registry_find=find, cache_fetch=lambda *_, **__: None, cache_store=lambda *_, **__: False)
    if not isinstance(get_model("openai/any", memoize=False).api, Relay):
        raise InputError("esel cannot route the calls of this version of Inspect. Install esel's extra inspect again.")


def _sampling(tools: list[ToolInfo], choice: ToolChoice, config: GenerateConfig) -> dict[str, Any]:
    if (config.num_choices or 1) > 1 or config.top_logprobs:
        raise InputError("the task asks for num_choices or top_logprobs, and esel keeps one plain reply of a call.")
    sampling = {name: value for key, name in SAMPLING.items() if (value := getattr(config, key)) is not None}
    if schema := config.response_schema:
        about = schema.model_dump(include={"name", "description", "strict"}, exclude_none=True)
        about["schema"] = schema.json_schema.model_dump(exclude_none=True)
        sampling["response_format"] = {"type": "json_schema", "json_schema": about}
    if tools:
        functions = (
            tool.model_dump(include={"name", "description", "parameters"}, exclude_none=True) for tool in tools
        )
        sampling["tools"] = [{"type": "function", "function": each} for each in functions]
        if isinstance(choice, ToolFunction):
            sampling["tool_choice"] = {"type": "function", "function": {"name": choice.name}}
        elif choice != "auto":
            sampling["tool_choice"] = "required" if choice == "any" else choice
        if config.parallel_tool_calls is not None:
            sampling["parallel_tool_calls"] = config.parallel_tool_calls
    return sampling


def _completion(model: str, answer: Answer) -> dict[str, Any]:
    message = {"role": "assistant", "content": answer.text, "refusal": answer.refusal}
    more = {"reasoning_content": answer.reasoning, "tool_calls": list(answer.tool_calls)}
    finish = "length" if answer.truncated else "tool_calls" if answer.tool_calls else "stop"
    choice = {"index": 0, "finish_reason": finish, "message": message | {key: v for key, v in more.items() if v}}
    usage = {"prompt_tokens": answer.input_tokens, "completion_tokens": answer.output_tokens}
    usage["total_tokens"] = sum(usage.values())
    return {"id": "", "object": "chat.completion", "created": 0, "model": model, "choices": [choice], "usage": usage}
