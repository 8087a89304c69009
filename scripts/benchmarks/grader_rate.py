"""How fast a run grades with a grader that sleeps for a second, at concurrency 16. The replies are synthetic."""

import json
import tempfile
from pathlib import Path

import esel

TASKS, CANDIDATES = 160, 4
GRADER = """
import pathlib, time

def check(answer, task):
    began = time.time()
    time.sleep(1)
    with pathlib.Path(__file__).with_name("times").open("a") as times:
        print(began, time.time(), file=times)
    return True
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder, prompts = Path(name), {f"p{n}": {"user": f"{n} {{{{ id }}}}"} for n in range(CANDIDATES)}
        known = [{"candidate": f"m/{each}", "task": task, "answer": each} for each in prompts for task in range(TASKS)]
        config = {
            "tasks": "tasks.json",
            "known": "known.json",
            "k": 2,
            "holdout": 0,
            "models": {"m": {"backend": "openai", "model": "m", "base_url": "http://never-called.invalid/v1"}},
            "prompts": prompts,
            "grader": {"type": "python", "function": "slow:check", "concurrency": 16},
        }
        for file, content in {
            "tasks.json": [{"id": n} for n in range(TASKS)],
            "known.json": known,
            "run.yaml": config,
        }.items():
            (folder / file).write_text(json.dumps(content))
        (folder / "slow.py").write_text(GRADER)
        esel.run(folder / "run.yaml")
        times = list(map(float, (folder / "times").read_text().split()))
        print(f"{len(times) // 2} grades at {len(times) / 2 / (max(times) - min(times)):.1f} a second")
