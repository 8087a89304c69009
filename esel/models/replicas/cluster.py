"""What the scheduler needs of a cluster. Ray is one, and a simulation is another."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from esel.core.calls import CallId, Output
from esel.models.backends.vllm_options import EnginePlan
from esel.models.backends.vllm_process import Abilities
from esel.models.replicas.placement import Node, Resources


class FreeMemory(NamedTuple):
    host: int  # in bytes, as are the next two
    host_total: int
    gpu_total: int = 0  # of all the reserved GPUs; 0 if their driver cannot tell
    gpu_share: float | None = None  # on the fullest of them


class ModelFiles(NamedTuple):
    """What could be read of a checkpoint before any engine has started."""

    family: str | None = None  # equal for those that one engine can take in turn
    weight_bytes: int | None = None


class Reservation(Protocol):
    """GPUs that are held for the engines which take turns on them. Its async methods may raise `ReplicaDied`."""

    async def granted(self) -> object:
        """Wait until it holds its GPUs, and name them."""

    async def memory(self) -> FreeMemory: ...

    async def watch(self) -> None:
        """Raises once the GPUs are no longer held."""

    def read_ahead(self, model: str) -> None:
        """Begin to fetch this model's weights, and to read them into its node's memory."""

    def release(self) -> None: ...


class Engine(Protocol):
    """A process that answers as one model, or as several. Its async methods but `end` may raise `ReplicaDied`."""

    async def start(self) -> None:
        """Wait until the process runs."""

    def prepare(self) -> None:
        """Begin those steps of its first `hold` that need no GPU."""

    async def hold(self, model: str) -> Abilities:
        """Take the GPUs, with this model's weights. Raises InputError if trying again cannot help."""

    async def load(self, model: str) -> None:
        """Make ready to answer as a model whose weights it holds, until it sleeps or holds others."""

    async def exchange(
        self, model: str, calls: Sequence[tuple[CallId, Any]], timeout: float
    ) -> Sequence[tuple[CallId, Output]]: ...

    async def sleep(self, *, in_memory: bool) -> None: ...

    async def end(self, *, gently: bool) -> None: ...


class Cluster(Protocol):
    def nodes(self) -> list[Node]: ...

    def reserve(self, node: str, resources: Resources) -> Reservation: ...

    def engine(self, model: str, plan: EnginePlan, reservation: Reservation | None) -> Engine: ...

    def files(self) -> Mapping[str, ModelFiles]:
        """Of the models on GPUs. It may download, so it is called in a thread."""

    def ask_for(self, requests: Sequence[Resources]) -> None:
        """Have a cluster that can grow add room for these, instead of whatever was last asked for."""
