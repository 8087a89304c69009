"""Writes small logs in other tools' formats, and reads results back as plain cells."""

import json
import sys

import numpy as np

if sys.version_info >= (3, 14):
    import zipfile

    from compression import zstd as zstandard
else:
    from backports import zstd as zstandard
    from backports.zstd import zipfile

from esel.tables.layout import Reading
from esel.tables.read import read_table


def read(*paths, **reading):
    return read_table(paths, Reading(**reading))


def rows(table):
    """Each candidate's scores, with None for unknown."""
    return dict(zip(table.candidates, np.where(np.isnan(table.scores), None, table.scores).tolist(), strict=True))


def said(table):
    return "\n".join(table.notes)


def write(path, value):
    """A list is JSON lines if the name says so."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = path.suffix == ".jsonl"
    path.write_text("".join(json.dumps(each) + "\n" for each in value) if lines else json.dumps(value, indent=1))
    return path


def inspect_sample(number, value, epoch=1, question=None, **more):
    question = question or number
    return {
        "id": number,
        "epoch": epoch,
        "input": f"What is {question}?",
        "target": str(question),
        "output": {"choices": [{"message": {"content": [{"reasoning": "hm"}, {"text": f"It is {value}."}]}}]},
        "scores": {} if value is None else {"match": {"value": value, "answer": str(value)}},
        **more,
    }


def inspect_log(path, model, samples, task="quiz", zstd=False, status="success", accuracy=None, **spec):
    """`samples` are records, or a string of grades."""
    if isinstance(samples, str):
        samples = [inspect_sample(number, grade) for number, grade in enumerate(samples, 1)]
    spec = {"run_id": "r", "task_id": path.name, "created": path.name, "task": task, "dataset": {}, **spec}
    header = {"version": 2, "status": status, "eval": {"model": model, **spec}}
    if accuracy is not None:
        header["results"] = {"scores": [{"name": "match", "metrics": {"accuracy": {"value": accuracy}}}]}
    if path.suffix == ".json":
        return write(path, {**header, "samples": samples})
    members = {"_journal/start.json": {"eval": header["eval"]}}
    members |= {f"samples/{each['id']}_epoch_{each['epoch']}.json": each for each in samples}
    if status != "started":
        summaries = [{key: value for key, value in each.items() if key != "output"} for each in samples]
        members |= {"summaries.json": summaries, "header.json": header}
    return archive(path, {name: json.dumps(value).encode() for name, value in members.items()}, zstd)


class TwoFrames:
    def compress(self, content):
        return zstandard.compress(content[:9]) + zstandard.compress(content[9:])

    def flush(self):
        return b""


def archive(path, members, zstd=False):
    """With `zstd`, each member is two frames, as Inspect writes a large one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_ZSTANDARD if zstd else zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            with file.open(name, "w") as member:
                if zstd:
                    member._compressor = TwoFrames()
                member.write(content)
    return path


def lm_eval_run(folder, model, tasks, stamp="2025-01-01T10-00-00.000001", **summary):
    """`tasks` maps a task to its filters, and each of those to a list of each document's metrics."""
    for task, filters in tasks.items():
        records = [
            {
                "doc_id": number,
                "doc": {"question": f"{task} {number}?", "level": number % 2},
                "target": "7",
                "arguments": {"gen_args_0": {"arg_0": "prompt", "arg_1": {}}},
                "resps": [["So it is 7"]],
                "filtered_resps": [name],
                "filter": name,
                "metrics": list(metrics),
                **metrics,
            }
            for name, documents in filters.items()
            for number, metrics in enumerate(documents)
        ]
        write(folder / f"samples_{task}_{stamp}.jsonl", records)
    results = {"results": {}, "group_subtasks": {}, "configs": {task: {} for task in tasks}, "model_name": model}
    return write(folder / f"results_{stamp}.json", results | summary)


def helm_run(folder, model, entries, scenario="mmlu", method="multiple_choice_joint"):
    """Each entry is an instance's id, its split, its metrics, and any other keys."""
    spec = {"scenario_spec": {"args": {"subject": "art"}}, "adapter_spec": {"method": method, "model": model}}
    write(folder / "run_spec.json", {"name": f"{scenario}:subject=art,model={model}", **spec})
    stats, states = [], []
    for name, split, metrics, more in entries:
        own = [{"name": {"name": key, "split": split}, "mean": value} for key, value in metrics.items()]
        stats.append({"instance_id": name, "train_trial_index": 0, "stats": own, **more})
        references = [{"output": {"text": "oil"}, "tags": ["correct"]}, {"output": {"text": "ink"}, "tags": []}]
        instance = {"id": name, "split": split, "input": {"text": f"{name}?"}, "references": references}
        result = {"completions": [{"text": " B"}]}
        states.append({"instance": instance, "output_mapping": {"A": "oil", "B": "ink"}, "result": result})
    write(folder / "per_instance_stats.json", stats)
    write(folder / "scenario_state.json", {"adapter_spec": {}, "request_states": states})
    return folder


def promptfoo_result(column, provider, test, outcome, prompt="Say {{n}}"):
    """The outcome is pass, fail, error (the provider's) or ungraded (the grading model's error)."""
    part = {"pass": outcome == "pass", "metadata": {"graderError": outcome == "ungraded"}}
    return {
        "promptIdx": column,
        "testIdx": test,
        "provider": {"id": provider, "label": ""},
        "prompt": {"raw": "filled in", "label": prompt},
        "testCase": {"vars": {"n": test}, "assert": [{"type": "contains", "value": "{{n}}"}]},
        "success": outcome == "pass",
        "score": 1 if outcome == "pass" else 0.25,
        "failureReason": {"pass": 0, "error": 2}.get(outcome, 1),
        "error": {"pass": None, "error": "429 slow down\n  at line 1"}.get(outcome, "Expected something else"),
        "gradingResult": None if outcome == "error" else {**part, "componentResults": [part]},
        "response": {"output": f"{provider} says {test}"},
        "cost": 0.5 * column,
    }


def preflib_file(path, ballots, voters, names="xyz", **header):
    keys = {"FILE_NAME": path.name, "DATA_TYPE": path.suffix[1:], "NUMBER_ALTERNATIVES": len(names)}
    keys |= {"NUMBER_VOTERS": voters, **header}
    keys |= {f"ALTERNATIVE_NAME_{number}": name for number, name in enumerate(names, 1)}
    path.write_text("".join(f"# {key.replace('_', ' ')}: {value}\n" for key, value in keys.items()) + ballots)
    return path
