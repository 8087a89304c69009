"""The Ray side of `esel serve`: a cluster with room for all of its local models at once."""

from collections.abc import Iterator
from contextlib import contextmanager

from esel.core.errors import InputError
from esel.live.display import ProgressDisplay
from esel.models.replicas.placement import needs_of, turns_of
from esel.models.roster import Roster
from esel_actors import ray_compat
from esel_actors.cluster import connected
from esel_actors.coordinator import Driver
from esel_actors.launcher import prepare
from esel_actors.nodes import RayCluster


@contextmanager
def cluster_for(roster: Roster, address: str | None) -> Iterator[RayCluster]:
    with connected(address) as versions:
        with ProgressDisplay() as display:
            nodes = prepare(roster, versions, display)
        needs = needs_of(roster)
        if len(turns_of(roster, nodes)) > 1 and not ray_compat.has_autoscaler():
            wanted = ", ".join(f"{name} ({need})" for name, need in needs.items() if need.gpus)
            raise InputError(
                f"A server keeps all its models loaded, and {wanted} do not fit together on "
                f"{sum(node.gpus for node in nodes):g} GPUs. Join a larger cluster with --address, or lower gpus in "
                "the config and give it as --config."
            )
        yield Driver.of(roster).cluster(roster, versions)
