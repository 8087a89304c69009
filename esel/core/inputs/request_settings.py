"""The settings that one request may bring, and how they lie over a candidate's own. Runs and the server share this."""

from typing import Any

from esel.core.calls import LIMITS

ABOUT_TOOLS = ("tool_choice", "parallel_tool_calls")
# With their types. Other keys could change what a call costs, or which model takes it.
REQUEST_SETTINGS: dict[str, tuple[type, ...]] = {
    **dict.fromkeys((*LIMITS, "top_k", "seed"), (int,)),
    **dict.fromkeys(("temperature", "top_p", "min_p"), (int, float)),
    **dict.fromkeys(("frequency_penalty", "presence_penalty", "repetition_penalty"), (int, float)),
    **dict.fromkeys(("reasoning_effort", "verbosity"), (str,)),
    "stop": (str, list),
    "response_format": (dict,),
    "tool_choice": (str, dict),
    "parallel_tool_calls": (bool,),
}


def overlaid(sampling: dict[str, Any], asked: dict[str, Any], limit_key: str | None = None) -> dict[str, Any]:
    """A limit on tokens goes under the key that the candidate's own has, or else `limit_key`."""
    options = sampling | asked
    if limits := [key for key in LIMITS if key in asked]:
        options = {key: value for key, value in options.items() if key not in LIMITS}
        options[next((key for key in LIMITS if key in sampling), limit_key or limits[0])] = asked[limits[0]]
    if "tools" not in options and options.get("tool_choice", "auto") in ("auto", "none"):
        # They ask for nothing then, and providers refuse them.
        return {key: value for key, value in options.items() if key not in ABOUT_TOOLS}
    return options
