"""A folder with a real Inspect task that uses a tool, and scripted models that play it."""

import json
from contextlib import closing

import yaml

from esel.core.hashing import uniform
from esel.live.workloads.from_inspect import InspectWorkload
from esel.models.config.project import Setup
from esel.store.ledger import Ledger
from tests.support.endpoint import completion
from tests.support.projects import Project

TASK = '''
from inspect_ai import Epochs, Task, task
from inspect_ai.dataset import Sample
from inspect_ai.scorer import includes, model_graded_qa
from inspect_ai.solver import generate, use_tools
from inspect_ai.tool import tool


@tool
def open_locker():
    async def execute(number: int):
        """Read what is in a locker.

        Args:
            number: The locker's number.
        """
        return f"code {number * 7}."

    return execute


@task
def lockers(samples=SAMPLES):
    dataset = [Sample(f"What is in locker #{n}?", target=f"code {n * 7}.", id=f"s{n}") for n in range(samples)]
    return Task(dataset, solver=[use_tools(open_locker()), generate()], scorer=includes())
'''


def solves(model, number):
    """m0 and m1 each know half of the lockers. The others know a few."""
    strong = model in ("m0", "m1") and number % 2 == int(model[1])
    return uniform(0, model, str(number)) < (0.95 if strong else 0.1)


def agent(call):
    """It opens a locker, the right one if it can, and then says what it found."""
    if (last := call.body["messages"][-1])["role"] == "tool":
        return completion(f"It has {last['content']}", tokens=10, read=100)
    arguments = json.dumps({"number": call.task if solves(call.model, call.task) else 10_000})
    use = {"id": f"use-{call.task}", "type": "function", "function": {"name": "open_locker", "arguments": arguments}}
    return completion(None, "tool_calls", tokens=10, read=100, tool_calls=[use])


class InspectProject(Project):
    """Edit `config` and `source` freely. Each call costs $0.00012."""

    def __init__(self, folder, url, models=2, samples=10):
        self.folder, self.out, self.source = folder, folder / "out", TASK.replace("SAMPLES", str(samples))
        self.section = {"backend": "openai", "base_url": url, "price": {"input": 1, "output": 2}}
        self.config = {
            "inspect": "task.py@lockers",
            "k": 1,
            "models": {f"m{n}": {**self.section, "model": f"m{n}"} for n in range(models)},
            "sampling": {"max_tokens": 16},
        }

    def write(self):
        (self.folder / "task.py").write_text(self.source)
        (path := self.folder / "config.yaml").write_text(yaml.safe_dump(self.config, sort_keys=False))
        return path

    def workload(self):
        return InspectWorkload(Setup(self.write(), {}))

    def ask(self, query):
        with closing(Ledger.reader(self.out / "ledger.sqlite")) as ledger:
            return ledger.ask(query)


def cells(endpoint):
    """The models and samples that it has been called for."""
    return {(call.model, call.task) for call in endpoint.calls}
