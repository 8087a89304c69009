"""A policy that is served, and what a run folder or a config says of how to call its members."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from esel.core.errors import InputError, suggest
from esel.core.inputs.yaml_file import YamlFile
from esel.core.policy import Policy
from esel.core.redaction import Redactor
from esel.models.config.models import FunctionJudge
from esel.models.config.project import Setup
from esel.models.config.stored import LACKING, read_stored_config, stored_config_path
from esel.store.details import Deployment
from esel.store.ledger import ledger_path
from esel.store.ledger_reading import open_read_only
from esel.store.runs import FinishedRun

WAY_FORWARD = "Give --config with the config that it was run from."
NO_GRADER = (
    "This result does not record its grader, so replies are compared as whole texts. "
    "To compare the answers that a grader reads in them, give a --config that has it."
)
WHOLE_TEXTS = {"type": "contains", "gold": "gold"}
AS_IT_CAME = "as-it-came"
EARLIER_TIMES = 50


@dataclass(frozen=True)
class System:
    folder: Path
    policy: Policy
    method: str  # as clients are told
    description: str  # a sentence, for whoever starts the server
    setup: Setup
    notes: list[str]
    times: Mapping[str, list[float]]  # of some of each member's calls in the run
    knows_scorer: bool  # `setup` has the run's grader or judge
    baseline: str | None  # the model that the policy was measured against, by its provider's name

    @property
    def name(self) -> str:
        """As clients see it."""
        return self.folder.resolve().name

    @property
    def members(self) -> list[str]:
        return self.policy.members


def system_of(path: Path, run: FinishedRun, policy: Policy, config: Path | None) -> System:
    """The policy, with what is needed to call its members."""
    members, stored = policy.members, stored_config_path(run.details_file)
    if config:
        setup, knows_scorer = _given_config(config, members)
    else:
        setup, knows_scorer = (read_stored_config(stored), True) if stored.exists() else (_from_deployments(run), False)
    method, description = "policy" if run.result.policy else "vote", f"Every request goes to {members[0]}."
    rival = measured.committee[0] if (measured := run.result.against_baseline) else ""
    baseline = setup.model_of(rival).model if rival in setup.pairings else None
    system = System(run.folder, policy, method, description, setup, [], _times(run, members), knows_scorer, baseline)
    if absent := [member for member in members if member not in setup.pairings]:
        raise InputError(f"{path}: the folder does not record how to call {absent[0]}. {WAY_FORWARD}")
    if config:
        system.notes.extend(_changes(system, run.deployments, config))
    elif masked := _masked(system, has_judge=run.result.feedback == "pairwise" and len(members) > 1):
        raise InputError(f"{path}: a key or a key's command for {masked} is not kept in the folder. {WAY_FORWARD}")
    return system


def _given_config(path: Path, members: Sequence[str]) -> tuple[Setup, bool]:
    """And whether it has a grader or a judge. Only `models` is needed: with no prompt, a request goes as it came."""
    file = YamlFile(path)
    data, has_scorer = file.data, bool(file.data.get("grader") or file.data.get("judge"))
    data.pop("inspect", None)  # the agent that its task stands for is the client
    data.update({"tasks": "tasks", "k": 1, **({} if has_scorer else {"grader": WHOLE_TEXTS})} | data)
    data["prompts"] = data.get("prompts") or {AS_IT_CAME: {"messages": "messages"}}
    setup = Setup(file, {})
    for member in members:
        if member in setup.pairings:
            continue
        models = setup.config.models
        names = [name for name in models if name == member] or [name for name in models if models[name].model == member]
        found = [each for each in setup.pairings.values() if each.model in names]
        found = found or list(filter(None, [setup.pairings.get(f"{member.rpartition('/')[0]}/{AS_IT_CAME}")]))
        if len(found) != 1:
            why = "it has no candidate" if not found else "it has several candidates that could be"
            raise InputError(f"{path}: {why} {member!r}. {suggest(member, [*models, *setup.pairings])}")
        setup.pairings[member] = found[0]
    return setup, has_scorer


def _times(run: FinishedRun, members: Sequence[str]) -> dict[str, list[float]]:
    """From the ledger, if there is one that has them. They say when a call is late until the server has its own."""
    query = "SELECT seconds FROM answers WHERE candidate = ? AND seconds IS NOT NULL ORDER BY id DESC LIMIT ?"
    if run.details and run.details.origin == "config":  # a function's times are not its model's
        with suppress(sqlite3.Error), closing(open_read_only(ledger_path(run.folder))) as ledger:
            return {name: [each for (each,) in ledger.execute(query, (name, EARLIER_TIMES))] for name in members}
    return {}


def _masked(system: System, *, has_judge: bool) -> str | None:
    """A part that is needed, and from which something was left out."""
    setup = system.setup
    parts = {
        member: (setup.model_of(member).model_copy(update={"prompts": None}), setup.pairings[member].prompt)
        for member in system.members
    }
    everything = {
        **parts,
        "the judge": _judge_sections(system) if has_judge else None,
        "vars or sampling": (setup.variables, setup.config.sampling),
    }
    return next((name for name, part in everything.items() if LACKING in repr(part)), None)


def _judge_sections(system: System) -> list[object]:
    """A judge that shares a candidate's model is called with that model's key, whether or not it is a member."""
    if (judge := system.setup.config.judge) is None or isinstance(judge, FunctionJudge):
        return [judge]
    shared = [model for model in system.setup.config.models.values() if judge.shares_engine_with(model)]
    return [judge, *(model.model_copy(update={"prompts": None}) for model in shared[:1])]


def _changes(system: System, deployments: Sequence[Deployment], config: Path) -> Iterator[str]:
    """Where this config is not what the result was measured with."""
    for measured in deployments:
        if measured.name not in system.members or not measured.prompt:
            continue
        model = system.setup.model_of(measured.name)
        now = {key: getattr(model, key, None) for key in ("model", "revision", "base_url", "lora", "system_prompt")}
        now["prompt"] = system.setup.pairings[measured.name].wording
        defaults = (measured.sampling or {}) if model.backend == "transformers" else {}  # which the record spells out
        now["sampling"] = {**defaults, **system.setup.sampling_of(measured.name)}
        now = Redactor([measured.api_key_env]).data(now)
        if changed := [key for key, value in now.items() if value != getattr(measured, key)]:
            yield (
                f"In {config}, {measured.name} has another {' and '.join(changed)} than it was measured with, "
                "so the result's figures may not hold."
            )


def _from_deployments(run: FinishedRun) -> Setup:
    """esel 0.2 kept no config, but its details say how to call members on endpoints and on a CPU."""
    if run.details and run.details.origin != "config":
        source = "recorded results" if run.details.origin == "table" else "a Python function"
        raise InputError(
            f"{run.folder}: this result was chosen from {source}, so it does not say how to call its members. "
            f"Give --config with a config whose models include {', '.join(run.result.committee)}."
        )
    models: dict[str, dict[str, Any]] = {}
    variables: dict[str, Any] = {}
    for each in run.deployments:
        if not each.prompt or each.backend == "vllm" or each.name in run.masked:
            raise InputError(f"{run.folder}: this folder does not record all that {each.name} needs. {WAY_FORWARD}")
        model, _, prompt = each.name.rpartition("/")
        keys = {"backend", "model", "revision", "base_url", "api_key_env", "chat_template", "system_prompt"}
        section = models.setdefault(model, {**each.model_dump(include=keys, exclude_none=True), "prompts": {}})
        section["prompts"][prompt] = {**each.prompt, "sampling": each.sampling}
        if each.headers:
            section["headers"] = {header["name"]: header["env"] for header in each.headers}
        variables |= each.vars or {}
    values = {"tasks": "tasks", "k": 1, "models": models, "vars": variables, "grader": WHOLE_TEXTS}
    return Setup(YamlFile(run.details_file, values), {}, Path.cwd())
