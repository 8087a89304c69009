"""Replays a table of scores over HTTP, as candidates' answers and as a judge's verdicts."""

import re

from tests.support.projects import Project


def answers_in(call):
    """The (row, task) of the answers that a judge is shown, in order."""
    return [(int(row), int(task)) for row, task in re.findall(r"Row (\d+) on task (\d+)", call.text)]


def fair(scores):
    def verdict(call):
        first, second = (scores[cell] for cell in answers_in(call))
        return "A" if first > second else "B" if second > first else "TIE"

    return verdict


def replaying(judge):
    """Candidate number N is the prompt that says N."""

    def script(call):
        if call.model == "judge":
            return judge(call)
        row = re.search(r"Be (\d+)", call.text)[1]
        return f"Row {row} on task {call.task}"

    return script


def judged_project(folder, url, shape, judge_url=None, **settings):
    project = Project(folder, url, models=1, tasks=shape[1])
    project.config["prompts"] = {f"p{row}": f"Be {row}. {{{{ question }}}}" for row in range(shape[0])}
    project.config["judge"] = {"backend": "openai", "model": "judge", "base_url": judge_url or url}
    del project.config["grader"]
    project.config |= settings
    return project
