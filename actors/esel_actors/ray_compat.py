"""Every use of Ray's private API. Check each before `pyproject.toml` allows another minor version of Ray."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from ray._common.utils import get_system_memory
from ray._private import node, ray_constants, services, state, utils, worker
from ray._private.authentication.authentication_token_setup import ensure_token_if_auth_enabled
from ray._raylet import GcsClient  # type: ignore[attr-defined]
from ray.core.generated import autoscaler_pb2
from ray.experimental.internal_kv import internal_kv_get_gcs_client

LOG_BYTES = 1 << 18
LOOPBACK_OPTIONS = {"_node_ip_address": "127.0.0.1"}  # of `ray.init`


@contextmanager
def minimal_nodes() -> Iterator[None]:
    """Nodes that start in this block stay on loopback and run no servers but Ray's core."""
    with (
        # Ray reads this variable when it is imported, which may have been long ago.
        mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
        # Even with no dashboard and no statistics, this process asks three clouds' metadata services.
        mock.patch.object(node.Node, "start_api_server"),
        # Nothing here scales, and no log is sent to the driver. Each of these takes seconds to start.
        mock.patch.object(node.Node, "start_monitor"),
        mock.patch.object(node.Node, "start_log_monitor"),
        # Where ray[default] is installed, each node's agent would serve jobs, logs and metrics.
        mock.patch.object(utils, "get_dashboard_dependency_error", ImportError),
    ):
        yield


def make_token() -> None:
    """As `ray.init` would."""
    ensure_token_if_auth_enabled(create_token_if_missing=True)


def without_uv_hook() -> AbstractContextManager[object]:
    """Under `uv run`, Ray would upload the current folder and rebuild the environment in every worker."""
    return mock.patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False)


def keeping_localhost() -> AbstractContextManager[object]:
    """Ray would swap 127.0.0.1 for the outward address, on which such a head may not listen."""
    return mock.patch.object(services, "resolve_ip_for_localhost", lambda host: host)


def auto_address() -> str:
    """The head that `auto` stands for. Raises ConnectionError if there is none."""
    return str(services.get_ray_address_from_environment("auto", None))


def node_ids_at(address: str, timeout: float) -> set[str]:
    """Ask a head for its nodes, as Ray's own driver will, but only once."""
    ensure_token_if_auth_enabled(create_token_if_missing=False)
    return {each.hex() for each in GcsClient(address=address).get_all_node_info(timeout=timeout)}


def local_node_ids() -> set[str]:
    return set(services.find_node_ids())


def free_resources() -> dict[str, dict[str, float]]:
    """By node id."""
    return dict(state.available_resources_per_node())


def _cluster_status() -> Any:
    reply = internal_kv_get_gcs_client().get_cluster_status()
    return autoscaler_pb2.GetClusterStatusReply.FromString(reply)  # type: ignore[attr-defined]


def has_autoscaler() -> bool:
    """Ray's launcher and KubeRay give each node the id of its cloud instance, by which the autoscaler knows it."""
    return any(each.instance_id for each in _cluster_status().cluster_resource_state.node_states)


def autoscaler_report() -> tuple[bool, list[dict[str, float]]]:
    """Whether it is starting a node, and the requests for which it has none to start."""
    report = _cluster_status().autoscaling_state
    refused = [dict(each.resources_bundle) for each in report.infeasible_resource_requests]
    return bool(report.pending_instance_requests or report.pending_instances), refused


def session_folder() -> str:
    """On this node."""
    own: Any = worker.global_worker.node
    return str(own.get_session_dir_path())


def host_memory() -> tuple[int, int]:
    """The bytes that are free on this node, and its total, within any container's limit."""
    total = get_system_memory()
    return total - utils.get_used_memory(), total


def own_log() -> str:
    """The end of what this worker and its children have printed."""
    paths = filter(os.path.isfile, (worker.global_worker.get_out_file_path(), worker.global_worker.get_err_file_path()))
    return "\n".join(Path(path).read_bytes()[-LOG_BYTES:].decode(errors="replace") for path in paths)


def start_node(address: str, arguments: Sequence[str]) -> None:
    """`ray start`, which looks up the route to a public address even when it has been given its own."""
    from ray.scripts.scripts import start

    with (
        mock.patch.object(services, "node_ip_address_from_perspective", return_value=address),
        mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", True),
    ):
        start.main(list(arguments), prog_name="ray start")
