"""The tasks of an `esel check`, and the workload that asks them of the config that was measured."""

import json
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from esel.core.budget import Budget, Dollars
from esel.core.errors import InputError
from esel.core.files import claim, replace_text
from esel.core.hashing import digest
from esel.core.inputs.traffic import LoggedRequest, sample_log
from esel.core.inputs.yaml_file import YamlFile
from esel.core.result import Result, parse_result
from esel.live.replies import stored_replies
from esel.live.workloads.from_config import ConfigWorkload
from esel.models.config.project import Project, Setup
from esel.models.config.tasks import Task
from esel.models.signals import RequestText
from esel.selection.promise import Promise
from esel.store.ledger import Ledger, ledger_path
from esel.store.runs import FinishedRun

MOST_REQUESTS, NEWEST = 2000, 20_000  # that are sampled, from so many of a log's last
RECORDED = " (as recorded)"  # after the name of the reference's prompt, for the replies that it gave earlier


@dataclass
class Material:
    baseline: str  # under a judge, the candidate that stands for the reference's earlier replies
    reference: str | None
    scores: Mapping[str, float]  # what the policy got on its held-out tasks
    tasks: list[dict[str, Any]] = field(default_factory=list)
    replies: dict[str, str] = field(default_factory=dict)  # the reference's, by task
    notes: list[str] = field(default_factory=list)
    origin: str = ""  # in its files' names, so that a check that is taken up with another log samples that one


def gather(run: FinishedRun, setup: Setup, log: Path | None, budget: Budget, seed: int) -> Material:
    """The policy's held-out tasks, and a sample of the log if its requests can be graded."""
    result, project = run.result, Project.of(setup)
    assert result.against_baseline
    baseline, reference = result.against_baseline.committee[0], result.reference
    tasks = project.tasks_by_any_id()
    with closing(Ledger.snapshot(ledger_path(run.folder))) as ledger:
        own = [row.id for row in ledger.selections() if row.result and _is_stored(parse_result(row.result), result)]
        scores = (ledger.choice(own[-1]) or {}).get("scores", {}) if own else {}
        held_out = {name: tasks[name] for name in scores if name in tasks}
        entries = stored_replies(ledger, setup, reference, held_out) if reference else {}
    replies = {name: entry.answer for name, entry in entries.items()}
    replies |= {task: answer for (name, task), answer in project.known.items() if name == reference}
    material = Material(reference + RECORDED if reference else baseline, reference, scores)
    material.tasks += map(_fields, held_out, held_out.values())
    material.replies |= {name: text for name in scores if name in replies and (text := replies[name].as_text)}
    grader = setup.config.grader
    if log and grader and (getattr(grader, "gold", True) or grader.type == "code"):
        material.notes.append("Grading needs each task's key, and a log has none, so the held-out tasks are asked.")
    elif log:
        _add_traffic(material, setup, log, budget, seed)
    if not material.tasks:
        raise InputError(f"{run.folder}: its held-out tasks are no longer in the config's task files. Put them back.")
    return material


def _is_stored(stored: Result, result: Result) -> bool:
    """By their figures, since the ledger keeps the first name of a candidate that has been renamed."""
    ours, theirs = (each.holdout and replace(each.holdout, against=[], equal_length=None) for each in (stored, result))
    return ours == theirs and (stored.queries, stored.calls) == (result.queries, result.calls)


def _fields(name: str, task: Task) -> dict[str, Any]:
    return task.record.fields | {"esel_id": name, "cluster": task.label.cluster, "group": task.label.group}


def _add_traffic(material: Material, setup: Setup, log: Path, budget: Budget, seed: int) -> None:
    size = MOST_REQUESTS if isinstance(budget, Dollars) else min(MOST_REQUESTS, budget.of(0))
    reader, reference = RequestText(setup), material.reference
    material.origin = f"-{digest(str(log.resolve()))[:12]}"
    names = {reference, setup.pairings[reference].model, setup.model_of(reference).model} if reference else set()
    for request in sample_log(log, size, seed=seed, newest=NEWEST).requests:
        name = f"logged {request.id}"
        material.tasks.append(_as_task(request, setup, reader) | {"esel_id": name})
        if request.model in names and request.reply:
            material.replies[name] = request.reply


def _as_task(request: LoggedRequest, setup: Setup, reader: RequestText) -> dict[str, Any]:
    """With its conversation, its tools and its last user message in the fields where the prompts look for them."""
    prompts, task = [each.prompt for each in setup.pairings.values()], request.task
    fields = {**task, **task.get("fields", {})}
    for key in ("messages", "tools"):
        fields = {name: task.get(key) for each in prompts if (name := getattr(each, key))} | fields
    return reader.filled(fields, task["messages"])


def check_workload(setup: Setup, material: Material, promise: Promise, budget: str, folder: Path) -> ConfigWorkload:
    """Under a judge, the reference gets a copy of its prompt, under which its earlier replies are known."""
    data, replies = json.loads(json.dumps(setup.file.data, default=str)), material.replies
    if reference := material.reference:
        pairing = setup.pairings[reference]
        section = data["models"][pairing.model]
        own = {each.prompt_name: each.prompt for each in setup.pairings.values() if each.model == pairing.model}
        own[pairing.prompt_name + RECORDED] = pairing.prompt
        section["prompts"] = {name: prompt.model_dump(exclude_defaults=True) for name, prompt in own.items()}
        # One order, picked at random, has the same mean as both, and leaves the budget more tasks.
        judge = data["judge"] if isinstance(data["judge"], dict) else {"function": data["judge"]}
        data["judge"] = judge | {"orders": "one"}
    known = [{"candidate": material.baseline, "task": task, "answer": text} for task, text in replies.items()]
    with claim(folder):
        tasks = _written(folder / f"tasks{material.origin}.jsonl", material.tasks)
        known_file = _written(folder / f"known{material.origin}.jsonl", known)
    kept = {*promise.policy.members, promise.baseline}
    data |= {
        "tasks": tasks,
        "known": [known_file] if known else [],
        "fields": {"id": "esel_id", "weight": False},
        "columns": [],
        "encoding": None,
        "vars": setup.variables,
        "feedback": "score" if setup.config.grader else None,
        "k": len(kept) + 1,
        "objective": "accuracy",
        "baseline": promise.baseline,
        "exclude": sorted(setup.pairings.keys() - kept),
        "holdout": 0,
        "budget": budget,
        "schedule": "rounds",
        "seed": promise.number,
    }
    return ConfigWorkload(YamlFile(setup.folder / setup.file.path.name, data), {}).changed(promise=promise)


def _written(path: Path, rows: Iterable[Mapping[str, Any]]) -> str:
    """A check that is taken up again keeps its tasks, though the log has grown."""
    if not path.exists():
        replace_text(path, "".join(json.dumps(row, default=str) + "\n" for row in rows))
    return str(path.resolve())
