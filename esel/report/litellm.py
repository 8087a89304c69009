"""The committee as a config for LiteLLM's proxy."""

import re
from collections.abc import Sequence
from typing import Any

import yaml

from esel.core.calls import LIMITS
from esel.store.details import Deployment

HEADER = """\
# The committee's members, for LiteLLM's proxy:  litellm --config litellm.yaml
# Ask for a member by its model_name, and the sampling settings that it was evaluated with replace your request's.
# The proxy does not apply prompts: render model_info.esel.prompt yourself. esel export --quote gives an example.
"""
NO_KEY = "none"  # without some key, LiteLLM would send one from its environment to this address
PRICES = {
    "input": "input_cost_per_token",
    "output": "output_cost_per_token",
    "cached_input": "cache_read_input_token_cost",
}


def address_variables(deployments: Sequence[Deployment]) -> dict[str, str]:
    """For each member that esel loaded itself, the variable that is to say where it is now served."""
    variables: dict[str, str] = {}
    taken: dict[str, object] = {}
    for each in deployments:
        if each.model and not each.base_url:
            server = (each.model, each.revision, each.engine, each.chat_template, each.lora)
            stem = "ESEL_" + (re.sub("[^A-Z0-9]+", "_", each.model.rpartition("/")[2].upper()).strip("_") or "MODEL")
            while taken.setdefault(stem, server) != server:
                stem += "_2"
            variables[each.name] = f"{stem}_URL"
    return variables


def proxy_config(deployments: Sequence[Deployment]) -> str:
    variables = address_variables(deployments)
    entries = [_entry(each, each.base_url or f"os.environ/{variables[each.name]}") for each in deployments]
    return HEADER + yaml.safe_dump({"model_list": entries}, sort_keys=False, allow_unicode=True, width=120)


def _entry(member: Deployment, address: str) -> dict[str, Any]:
    """Sampling goes in `extra_body`, which LiteLLM passes on whole. It would rename or refuse some keys elsewhere."""
    parameters: dict[str, Any] = {
        "model": f"hosted_vllm/{member.lora or member.model}",
        "api_base": address,
        "api_key": f"os.environ/{member.api_key_env}" if member.api_key_env else NO_KEY,
        "extra_body": member.sampling or {},
    }
    if len(unused := set(LIMITS) - (member.sampling or {}).keys()) == 1:  # a caller's would go beside the member's own
        parameters["additional_drop_params"] = list(unused)
    if member.headers:
        parameters["extra_headers"] = {header["name"]: f"os.environ/{header['env']}" for header in member.headers}
    # LiteLLM has no prices for this provider, and its budgets would never bind.
    parameters |= {PRICES[key]: dollars / 1e6 for key, dollars in (member.price or {}).items() if key in PRICES}
    about = member.model_dump(
        include={"prompt", "vars", "system_prompt", "revision", "engine", "chat_template", "lora"}
    )
    info = {"mode": "chat", "esel": {key: value for key, value in about.items() if value}}
    return {"model_name": member.name, "litellm_params": parameters, "model_info": info}
