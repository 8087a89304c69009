"""A user's folder, with a config and tasks, and ways to run it."""

import asyncio
import copy
import json
import subprocess
import sys
import time
from contextlib import closing

import psutil
import yaml

from esel.live.resume import finished_result
from esel.live.stored import as_stored
from esel.live.supervisor import Supervisor
from esel.live.workloads.from_config import ConfigWorkload
from esel.models.backends import load_backend
from esel.models.backends.credentials import check_credentials
from esel.models.backends.vllm_process import Abilities
from esel.models.workers import TaskPool
from esel.store.ledger import Ledger


class InProcessEngine:
    def __init__(self, name, config):
        self._name, self._config, self._backend = name, config, None

    async def start(self):
        pass

    def prepare(self):
        pass

    async def hold(self, model):
        return Abilities()

    async def load(self, model):
        check_credentials(self._config, self._name)
        self._backend = await load_backend(self._config)
        self._pool = TaskPool(self._backend.generate)

    async def exchange(self, model, calls, timeout):
        return await self._pool.exchange(calls, timeout)

    async def end(self, *, gently):
        if self._backend:
            await self._pool.cancel()
            await self._backend.close()


class InProcessCluster:
    """A `Cluster` with no GPUs, whose engines run on the caller's event loop."""

    def __init__(self, workload):
        self._models = workload.roster.models

    def engine(self, model, plan, reservation):
        return InProcessEngine(model, self._models[model])


class Project:
    """Edit `config` and `tasks` freely; they are written out before each run."""

    def __init__(self, folder, url, models=3, tasks=90):
        self.folder, self.out = folder, folder / "out"
        self.tasks = [{"id": f"t{n}", "question": f"Say #{n}", "gold": str(n)} for n in range(tasks)]
        self.config = {
            "tasks": "tasks.jsonl",
            "k": 3,
            "method": "budgeted",
            "schedule": "rounds",  # not the default, but a run then repeats exactly
            "models": {f"m{n}": {"backend": "openai", "model": f"m{n}", "base_url": url} for n in range(models)},
            "prompts": {"bare": {"user": "{{ question }}"}, "terse": {"system": "Be brief.", "user": "{{ question }}"}},
            "sampling": {"temperature": 0, "max_tokens": 16},
            "grader": {"type": "contains", "gold": "gold"},
        }

    def write(self):
        (self.folder / "tasks.jsonl").write_text("".join(json.dumps(task) + "\n" for task in self.tasks))
        path = self.folder / "config.yaml"
        path.write_text(yaml.safe_dump(copy.deepcopy(self.config), sort_keys=False))
        return path

    def workload(self):
        return ConfigWorkload(self.write(), {})

    def run(self, out=None):
        """What the coordinator does, in this process: real HTTP and a real ledger, without Ray's start-up."""
        out = out or self.out
        out.mkdir(exist_ok=True)
        with closing(Ledger(out / "ledger.sqlite")) as ledger:
            workload = as_stored(ledger, self.workload())
            return finished_result(ledger, workload) or asyncio.run(self._run(workload, ledger))

    async def _run(self, workload, ledger):
        self.supervisor = Supervisor(workload, ledger, InProcessCluster(workload), 0.01)
        return await self.supervisor.run()

    def command(self, *arguments, out=None):
        return [sys.executable, "-m", "esel", "run", str(self.write()), "--out", str(out or self.out), *arguments]

    def start(self, *arguments, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(self.command(*arguments), start_new_session=True, **pipes, **options)

    def cli(self, *arguments, **options):
        return subprocess.run(self.command(*arguments), capture_output=True, text=True, timeout=300, **options)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def family(process):
    return psutil.Process(process.pid).children(recursive=True)


def survivors(processes, seconds=30):
    def alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + seconds
    while (left := [process for process in processes if alive(process)]) and time.monotonic() < deadline:
        time.sleep(0.2)
    return [process.cmdline() for process in left]
