"""HELM's run folders."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from esel.core.errors import InputError
from esel.core.hashing import digest
from esel.core.inputs.records import as_name
from esel.tables.layout import Reading
from esel.tables.logs.run import EvalRun, LoggedSample, labels_from, metrics_of, numbers, read_json, settings_in, shown

FILES = (
    "run_spec.json",
    "per_instance_stats.json",
    "display_predictions.json",
    "display_requests.json",
    "instances.json",
    "scenario.json",
    "scenario_state.json",
    "stats.json",
)
# A run does not record which metric its leaderboard shows. These follow the schemas that HELM ships.
MAIN_BY_SCENARIO = {
    **dict.fromkeys(("narrative_qa", "natural_qa", "quac"), "f1_score"),
    **dict.fromkeys(("summarization_cnndm", "summarization_xsum"), "rouge_2"),
    "wmt_14": "bleu_4",
}
MAIN_WHEREVER_PRESENT = (
    "chain_of_thought_correctness",
    "ifeval_strict_accuracy",
    "wildbench_score_rescaled",
    "omni_math_accuracy",
    "final_number_exact_match",
    "math_equiv_chain_of_thought",
    "math_equiv",
    "exact_match_indicator",
    "f1_set_match",
    "test_avg",
    "pass",
)
BOOKKEEPING = ("num_", "finish_reason_", "training_", "inference_", "batch_size", "prompt_truncated", "max_prob")


def read_folder(folder: Path, reading: Reading) -> list[EvalRun]:
    def optional(name: str) -> Any:
        return read_json(folder / name) if (folder / name).exists() else None

    if (spec := optional("run_spec.json")) is None:
        raise InputError(f"{folder}: this HELM run has no run_spec.json, which names its model. Keep the folder whole.")
    adapter, scenario = spec["adapter_spec"], spec["name"].partition(":")[0]
    predictions = optional("display_predictions.json") or []
    if (stats := optional("per_instance_stats.json")) is None and not predictions:
        raise InputError(f"{folder}: this HELM run has neither per_instance_stats.json nor display_predictions.json.")

    attempts: dict[tuple[str, int], LoggedSample] = {}
    perturbed = 0
    for entry in predictions if stats is None else stats:  # each of the run's metric classes adds its own entries
        if entry.get("perturbation"):
            perturbed += 1
            continue
        sample = attempts.setdefault(_key(entry), LoggedSample(_key(entry)[0], {}))
        if isinstance(entry["stats"], dict):
            sample.scores |= numbers(entry["stats"])
        else:
            sample.scores |= numbers({stat["name"]["name"]: stat.get("mean") for stat in entry["stats"]})
            sample.filter = next((shown(stat["name"].get("split")) for stat in entry["stats"]), sample.filter)
    states = (optional("scenario_state.json") or {}).get("request_states", [])
    instances = optional("instances.json") or [state["instance"] for state in states]
    _add_texts(attempts, instances, predictions or list(_predictions(states)), reading)

    samples = list(attempts.values())
    metrics = [name for name in metrics_of(samples) if not name.startswith(BOOKKEEPING)]
    usual = ["exact_match"] if adapter["method"].startswith("multiple_choice") else ["quasi_exact_match", "exact_match"]
    main = [name for name in (MAIN_BY_SCENARIO.get(scenario), *MAIN_WHEREVER_PRESENT, *usual) if name in metrics][:1]
    splits = sorted({sample.filter for sample in samples}, key=lambda split: (split != "test", split))
    arguments = ",".join(f"{key}={value}" for key, value in sorted(spec["scenario_spec"].get("args", {}).items()))
    run = EvalRun(
        folder,
        adapter["model"],
        f"{scenario}:{arguments}" if arguments else scenario,
        samples,
        list(dict.fromkeys(filter(None, [*main, *metrics]))),
        splits,
        has_default=bool(main),
        pooled_filter="all",
        headlines=numbers(
            {
                (name["name"], name.get("split", "")): stat.get("mean")
                for stat in optional("stats.json") or ()
                if not (name := stat["name"]).keys() & {"perturbation", "sub_split"}
            }
        ),
        setup=digest([str(folder.resolve().parent), adapter["method"], adapter.get("model_deployment")]),
        sampling=settings_in(adapter, ("temperature", "max_tokens", "stop_sequences")),
    )
    if perturbed:
        run.notes.append("HELM's perturbed instances were left out, as they are from its main scores.")
    return [run]


def _key(entry: dict[str, Any]) -> tuple[str, int]:
    return as_name(entry["instance_id"]), entry.get("train_trial_index", 0)


def _predictions(states: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """What `helm-summarize` would have written. A request that only scores one reference has no reply."""
    for state in states:
        if "reference_index" not in state and (completions := state.get("result", {}).get("completions")):
            text = completions[0]["text"]
            yield {
                "instance_id": state["instance"]["id"],
                "train_trial_index": state.get("train_trial_index", 0),
                "perturbation": state["instance"].get("perturbation"),
                "predicted_text": text,
                "mapped_output": (state.get("output_mapping") or {}).get(text.strip()),
            }


def _add_texts(
    attempts: dict[tuple[str, int], LoggedSample],
    instances: list[dict[str, Any]],
    predictions: list[dict[str, Any]],
    reading: Reading,
) -> None:
    by_id = defaultdict(list)
    for sample in attempts.values():
        by_id[sample.id].append(sample)
    for instance in instances:
        for sample in () if instance.get("perturbation") else by_id[as_name(instance["id"])]:
            text = instance["input"].get("text", "")
            golds = [each["output"]["text"] for each in instance.get("references", ()) if "correct" in each["tags"]]
            sample.content, sample.question, sample.gold = digest(text), shown(text), shown(" | ".join(golds))
            sample.filter = sample.filter or shown(instance.get("split"))
            sample.labels = labels_from({**(instance.get("extra_data") or {}), **instance}, reading)
    for entry in predictions:
        if not entry.get("perturbation") and "reference_index" not in entry and _key(entry) in attempts:
            sample = attempts[_key(entry)]
            sample.reply = shown(entry.get("predicted_text"))
            if mapped := entry.get("mapped_output"):
                sample.answers = dict.fromkeys(sample.scores, shown(mapped))
