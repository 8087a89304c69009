"""Configs for the stand-in for vLLM, and the record that its processes keep."""

import json


def on_gpus(count, log, load_seconds=0.2, calls_a_second=200, **keys):
    engine = {"load_seconds": load_seconds, "calls_a_second": calls_a_second, "log": str(log)}
    return {f"m{n}": {"backend": "vllm", "model": f"m{n}", "engine": dict(engine), **keys} for n in range(count)}


def engine_events(log):
    lines = [line for path in log.glob("*-*.jsonl") for line in path.read_text().split("\n")[:-1]]
    return sorted(map(json.loads, lines), key=lambda event: event["at"])


def most_awake_on_one_gpu(events):
    """From the engines' own record of which GPUs each had, and of when it loaded, slept, woke and ended."""
    awake, most = {}, 0
    for event in events:
        if event["event"] in ("load", "wake"):
            awake[event["pid"]] = {(event["node"], gpu) for gpu in event["gpus"]}
        if event["event"] in ("sleep", "end") or event.get("fault") in ("raise", "die"):
            awake.pop(event["pid"], None)
        most = max([most, *(sum(gpu in each for each in awake.values()) for gpus in awake.values() for gpu in gpus)])
    assert not awake
    return most
