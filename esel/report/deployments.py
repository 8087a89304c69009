"""A candidate's exact model, prompt and settings, from its config."""

import json
from typing import Any, cast

from esel.core.calls import Request
from esel.live.workloads.base import Workload
from esel.live.workloads.from_config import ConfigWorkload
from esel.models.backends.chat import template_named
from esel.models.backends.cpu import DEFAULT_MAX_TOKENS
from esel.models.backends.vllm_options import engine_options
from esel.models.config.models import LocalModelConfig, OpenAIConfig, TransformersConfig, VllmConfig
from esel.store.details import Deployment


def deployment_of(workload: ConfigWorkload, row: int) -> Deployment:
    name, request = workload.problem.candidates[row], workload.candidates[row].request(0)
    prompt = workload.project.pairings[name].wording
    example = {"task": workload.problem.tasks[0].id, "messages": request.messages}
    return model_deployment(workload, row, prompt=prompt, vars=workload.project.variables_of(name), example=example)


def model_deployment(workload: Workload, row: int, **of_prompt: object) -> Deployment:
    name, queue = workload.problem.candidates[row], workload.queue_of(row)
    model, request = workload.roster.models[queue], cast(Request, workload.call(row, 0).request())
    fields: dict[str, Any] = {
        "name": name,
        "backend": model.backend,
        "model": model.model,
        "revision": model.revision,
        "sampling": workload.roster.callers[name].sampling,
        "price": workload.pricing[queue].flat(model),
        "system_prompt": model.system_prompt,
        **of_prompt,
    }
    if isinstance(model, OpenAIConfig):
        fields |= {"base_url": model.base_url, "api_key_env": model.api_key_env}
        fields["headers"] = [{"name": name, "env": variable} for name, variable in model.headers.items()] or None
    if isinstance(model, LocalModelConfig):
        fields["chat_template"] = template_named(model.chat_template)
    if isinstance(model, VllmConfig):
        fields |= {"engine": engine_options(model), "lora": model.lora}
    if isinstance(model, TransformersConfig):  # another server would not share this backend's defaults
        limit = {} if "max_completion_tokens" in request.sampling else {"max_tokens": DEFAULT_MAX_TOKENS}
        fields["sampling"] = {"temperature": 0, **limit, **request.sampling}
    return Deployment.model_validate(json.loads(json.dumps(fields, default=str)))  # YAML and Parquet have dates
