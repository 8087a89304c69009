import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from esel.api import outputs
from esel.models.backends import QUIET
from tests.support.effort import SLOW
from tests.support.endpoint import Endpoint
from tests.support.projects import Project

# Tests start Ray only through esel, which keeps it on loopback. This covers what they import themselves.
os.environ.update(QUIET, RAY_USAGE_STATS_ENABLED="0")
# Ray lowers its workers' priority, and a test that runs beside them would starve them.
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112
# A shell starts its background jobs deaf to Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("esel", deadline=None, derandomize=True, database=None)
settings.load_profile("esel")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow") and not SLOW:
            item.add_marker(pytest.mark.skip(reason="set ESEL_TEST_SLOW=1 for the slow tests"))
    # The longest files go first, so that parallel workers finish together.
    items.sort(
        key=lambda item: not item.nodeid.startswith(("tests/actors/", "tests/test_packaging", "tests/test_docs"))
    )


@pytest.fixture(autouse=True)
def report_faults_raise(request, monkeypatch):
    """A user gets only a warning when the report cannot be written, which a test would not notice."""

    def raise_it(what, error):
        raise error

    if not request.node.get_closest_marker("report_may_fail"):
        monkeypatch.setattr(outputs, "warn_unwritten", raise_it)


@pytest.fixture
def serve():
    started = []

    def start(*arguments, **options):
        started.append(Endpoint(*arguments, **options))
        return started[-1]

    yield start
    for server in started:
        server.close()


@pytest.fixture
def endpoint(serve):
    return serve()


@pytest.fixture
def project(tmp_path, endpoint):
    return Project(tmp_path, endpoint.url)


@pytest.fixture(scope="session")
def cluster():
    """One real Ray for the tests that run in this process. Its two GPUs are only declared, unless vLLM is tested."""
    from esel_actors.cluster import connected

    with connected(**({} if os.environ.get("ESEL_TEST_VLLM") == "gpu" else {"num_gpus": 2})):
        yield


@pytest.fixture(scope="session")
def data():
    if not (folder := os.environ.get("ESEL_DATA")):
        pytest.skip("set ESEL_DATA to the folder of public tables and tasks")
    return Path(folder)
