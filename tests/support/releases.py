"""The runs whose folders are kept from each release.

`python -m tests.support.releases NAME` writes them under `tests/samples/releases/NAME`. Run it once, on the release.
"""

import shutil
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import esel
from tests.support.endpoint import Endpoint, refusal, specialist
from tests.support.judging import fair, judged_project, replaying
from tests.support.projects import Project
from tests.support.tables import random_scores

RELEASES = Path(__file__).parents[1] / "samples" / "releases"
SCORES = random_scores(0, 6, 240)
BUDGETS = {"count": 1500, "dollars": "$0.12"}
KINDS = {
    "binary": {},
    "policy": {"objective": "cost"},
    "async": {"schedule": "async"},
    "scores": {"feedback": "score", "grader": "partial:credit"},
    "tolerance": {"tolerance": 0.01},
}
RUNS = [f"{feedback}-{unit}" for feedback in ("binary", "judged") for unit in BUDGETS]
SAMPLED = ["binary-count", "judged-dollars", "policy-dollars", "async-count", "scores-count", "tolerance-count"]
STOP_AFTER = 900  # answers, in an unfinished run
PARTIAL_CREDIT = "def credit(answer, task):\n    return (task['gold'] in answer) * (1 + int(task['gold']) % 4) / 4\n"


def project_for(run, folder, endpoint):
    """The project of a sample. It also sets what the endpoint replies."""
    kind, unit = run.split("-")
    if kind in KINDS:
        endpoint.script, project = specialist, Project(folder, endpoint.url, models=4, tasks=800)
        project.config |= KINDS[kind]
        (folder / "partial.py").write_text(PARTIAL_CREDIT)
    else:
        endpoint.script = replaying(fair(SCORES))
        project = judged_project(folder, endpoint.url, SCORES.shape, k=2)
        project.config["judge"]["sampling"] = {"max_tokens": 8}
    project.config["budget"] = BUDGETS[unit]
    for model in filter(None, [*project.config["models"].values(), project.config.get("judge")]):
        model |= {"same_as": "http://sample.invalid/v1", "price": {"input": 5, "output": 10}}
    return project


def stop_after(endpoint, answers):
    script = endpoint.script
    endpoint.script = lambda call: script(call) if endpoint.paid < answers else refusal(402, "No credit")


def holds(new, old):
    """Whether everything in the old JSON is in the new, which may have more fields."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    return len(new) == len(old) and all(map(holds, new, old)) if isinstance(old, list) else new == old


def write(release):
    from esel_actors.cluster import connected

    release.mkdir(parents=True)
    with connected():
        for run in SAMPLED:
            with tempfile.TemporaryDirectory() as folder, closing(Endpoint()) as endpoint:
                project = project_for(run, Path(folder), endpoint)
                esel.run(project.write(), out=project.out / "finished")
                endpoint.reset()
                stop_after(endpoint, STOP_AFTER)
                with suppress(esel.RunStopped):
                    esel.run(project.write(), out=project.out / "unfinished")
                shutil.make_archive(release / run, "xztar", project.out)


if __name__ == "__main__":
    write(RELEASES / sys.argv[1])
