from dataclasses import replace

import pytest

from esel.api.outputs import write_result
from esel.core.result import RouteShare
from tests.support.endpoint import refusal
from tests.support.projects import Project
from tests.support.reports import finish


@pytest.fixture
def project(tmp_path, endpoint):
    """Its three candidates are the committee."""
    project = Project(tmp_path, endpoint.url, tasks=8)
    project.config["prompts"] = {"p": {"system": "Be brief.", "user": "Q: {{ question }}"}}
    return project


@pytest.fixture
def trio(project, endpoint):
    """Finishes the run. Returns a function that sets the members' replies, in the committee's order."""

    def run():
        members = finish(project).result.committee
        models = [name.partition("/")[0] for name in members]
        endpoint.reset()

        def replies(*texts):
            def script(call):
                text = texts[models.index(call.model)]
                return refusal(500, "broken") if text is None else text(call) if callable(text) else text

            endpoint.script = script
            endpoint.reset()

        return members, replies

    return run


@pytest.fixture
def with_policy(project):
    """Puts this policy in the finished run's result."""

    def put(policy):
        shares = [RouteShare(1 / len(policy.routes), "some") for _ in policy.routes if policy.by_text]
        write_result(project.out, replace(project.run(), policy=policy, routes=shares), project.workload())

    return put
