"""A workload that esel has never heard of gets a dry run, GPUs and Ray by having a roster."""

import time
from contextlib import closing

import pytest

from esel.api.run import forecast_workload, run_workload
from esel.core.calls import Answer, Call, Failure, Finding, Key, Query, Request
from esel.core.inputs.yaml_file import YamlFile
from esel.core.outcomes import TaskLabel, Verdict
from esel.live.dry_run import forecast
from esel.live.workloads.base import Workload
from esel.models.config.project import Setup
from esel.models.replicas.placement import Node
from esel.models.roster import Roster
from esel.selection.problem import arrange
from esel.store.ledger import Ledger
from tests.support.simulation import Hardware, Simulation

TASKS = 30


def echoes(folder, models):
    """The class is local, so that Ray is sent its code."""

    class Echoes(Workload):
        """It has no task file and no grader. Each model is asked to say a number."""

        def __init__(self, setup):
            self._setup, self.started_at = setup, time.monotonic()
            self._arrange()

        def _arrange(self):
            setup, tasks = self._setup, [TaskLabel(str(number), None, None) for number in range(TASKS)]
            self.problem = arrange(list(setup.pairings), tasks, setup.config, "binary", live=True)
            self.roster = Roster.of(setup, self.problem.candidates, sources=self.hashes)
            self._identify(sorted(self.sources()))

        def call(self, row, column):
            name, task = self.problem.candidates[row], self.problem.tasks[column].id
            caller = self.roster.callers[name]
            request = Request([{"role": "user", "content": f"Say #{task}"}], caller.sampling)
            return Call(Key(caller.source, task), caller.queue, lambda: request, (name, task), column, row)

        def plan(self, query):
            (reply,) = yield [self.call(query.row, query.column)]
            if isinstance(reply, Failure):
                return Finding(Verdict.UNDECIDED, reason=reply.message, blame=query.row)
            return Finding(Verdict.RIGHT if self.problem.tasks[query.column].id in reply.text else Verdict.WRONG, reply)

        def served_by(self, source, entry):
            rows = self.problem.rows([name for name, each in self.roster.callers.items() if each.source == source])
            column = [task.id for task in self.problem.tasks].index(entry.input)
            return [Query(int(row), column) for row in rows]

    config = {"tasks": "none", "grader": {"type": "contains", "gold": "none"}, "prompts": {"own": "none"}}
    config |= {"k": 1, "method": "top-k", "holdout": 0, "models": models, "sampling": {"max_tokens": 8}}
    return Echoes(Setup(YamlFile(folder / "config", config), {}))


def test_it_gets_a_dry_run_and_takes_turns_on_a_gpu_under_the_supervisor(tmp_path):
    models = {name: {"backend": "vllm", "model": name, "price": {"gpu_hour": 4}} for name in ("mute", "parrot")}
    workload, nodes = echoes(tmp_path, models), [Node("n", 1, 1)]

    def reply(model, request):
        return Answer(text=request.messages[0]["content"] if model == "parrot" else "No.")

    with closing(Ledger(None)) as ledger:
        plan = forecast(workload, ledger, nodes, [])
    assert [each.turn for each in plan.placement] == [1, 2]
    assert (plan.calls.ceiling, plan.prompt.messages[0]["content"]) == (2 * TASKS, f"Say #{plan.prompt.task}")
    assert plan.gpu_dollars == pytest.approx(4 * plan.gpu_hours)

    cluster = Simulation(workload, nodes, reply)
    cluster.hardware, cluster.tokens = Hardware(), lambda model, request: 8
    result = cluster.run()
    assert (result.committee, result.calls.spent, cluster.peak) == (["parrot/own"], 2 * TASKS, 1)
    assert sum(each.gpu_hours for each in result.models) == pytest.approx(plan.gpu_hours, rel=0.25)


def test_it_runs_on_ray_within_its_dry_runs_ceiling_and_is_then_finished(tmp_path, endpoint):
    section = {"backend": "openai", "base_url": endpoint.url, "price": {"input": 1, "output": 2}}
    workload, out = echoes(tmp_path, {name: {**section, "model": name} for name in ("m0", "m1")}), tmp_path / "out"
    before = forecast_workload(workload, out, None)
    result = run_workload(workload, out, None)
    after = forecast_workload(workload, out, None)
    assert 0 < result.dollars.spent <= before.dollars.ceiling
    assert (before.finished, after.finished, after.reusable) == (False, True, 2 * TASKS)
    assert (out / "report.html").exists()
