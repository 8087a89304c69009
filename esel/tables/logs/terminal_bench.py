"""Terminal-Bench's results.json, for a whole run."""

from pathlib import Path

from esel.core.inputs.records import as_name
from esel.tables.layout import Reading
from esel.tables.logs.run import EvalRun, LoggedSample, folder_name, metrics_of, numbers, read_json, shown

OWN_FAULTS = ("agent_timeout", "context_length_exceeded", "output_length_exceeded")


def read_results(path: Path, reading: Reading) -> list[EvalRun]:
    samples = []
    for trial in read_json(path)["results"]:
        resolved = trial["is_resolved"]
        if resolved is None and trial.get("failure_mode") in OWN_FAULTS:
            resolved = False
        scores = numbers({"is_resolved": resolved})
        samples.append(LoggedSample(as_name(trial["task_id"]), scores, question=shown(trial.get("instruction"))))
    about = read_json(beside) if (beside := path.with_name("run_metadata.json")).exists() else {}
    name = "/".join(filter(None, (about.get("agent_name"), about.get("model_name"))))
    model = name or (folder_name(path) if path.stem == "results" else path.stem)
    return [EvalRun(path, model, "", samples, metrics_of(samples), started=about.get("start_time") or "")]
