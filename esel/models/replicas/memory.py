"""What sleepers may keep, on a GPU and in its host, and which of them goes when either runs short."""

from collections.abc import Collection, Sequence

from esel.models.backends.vllm_options import memory_share
from esel.models.config.models import VllmConfig
from esel.models.replicas.cluster import FreeMemory
from esel.models.replicas.leases import Lease, Tenant, device_of

HOST_KEPT_FREE = 0.2  # of its memory, after weights have been put there
HOST_SHORT = 0.1  # with less free, sleepers are ended; at 0.05 Ray would begin to kill actors
PINNED_OVERHEAD = 2  # torch rounds each block of pinned memory up to a power of two
START_MARGIN, WAKE_MARGIN = 0.01, 0.002  # of a GPU; a new process takes some before vLLM looks


def host_bytes_for(tenant: Tenant, free: FreeMemory) -> int:
    """That a sleep in the host's memory would take. Weights of unknown size may fill the GPUs."""
    size = tenant.abilities and tenant.abilities.weight_bytes
    return 0 if tenant.has_host_copy else PINNED_OVERHEAD * (size or free.gpu_total)


def host_has_room(needed: int, free: FreeMemory) -> bool:
    return free.host - needed >= HOST_KEPT_FREE * free.host_total


def sleeper_to_end(
    tenant: Tenant, leases: Sequence[Lease], free: FreeMemory, kept: Collection[str] | None
) -> Tenant | None:
    """Before this tenant's turn: the least useful of those that hold what is short, if anything is."""
    assert tenant.lease
    config = tenant.model.config
    assert isinstance(config, VllmConfig)
    needed = (memory_share(config, tenant.plan) or 0) + START_MARGIN
    if tenant.abilities:
        needed = (tenant.freed_share or 0) + WAKE_MARGIN
    near = [lease for lease in leases if lease.allocation.node == tenant.lease.allocation.node]
    holders: list[Tenant] = []
    if free.gpu_share is not None and free.gpu_share < needed:
        here = (lease for lease in near if device_of(lease) == device_of(tenant.lease))
        holders = [each for lease in here for each in lease.sleepers if each.abilities]
    if not holders and free.host < HOST_SHORT * free.host_total:
        holders = [each for lease in near for each in lease.sleepers]

    def usefulness(sleeper: Tenant) -> tuple[bool, bool, bool, float]:
        model = sleeper.model
        return bool(model.backlog), kept is None or model.name in kept, not model.replicas, -model.idle

    return min(holders, key=usefulness, default=None)
