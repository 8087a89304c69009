"""Charges the time of each lease, ahead, to the models whose turn it is, and notes how that time is spent."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from esel.models.pricing import LEASE_SECONDS, Pricing
from esel.models.replicas.engine_times import SwitchKind
from esel.models.replicas.leases import Lease
from esel.models.replicas.replica_set import ReplicaSet


class Account(Protocol):
    """Where GPU time and loads are recorded. In a run, this is its `SpendingCap`."""

    @property
    def pricing(self) -> Mapping[str, Pricing]: ...

    def affords_gpus(self, model: str, gpu_seconds: float) -> bool: ...
    def charge_gpus(self, model: str, gpu_seconds: float) -> None: ...
    def count(self, model: str, *, loads: int = 0, restarts: int = 0) -> None: ...
    def flush(self) -> None: ...


class FiniteRun(Protocol):
    """Work that comes to an end, so that models can take turns. A server's does not."""

    def calls_left(self) -> float: ...
    def note(
        self, model: str, *, switches: int = 0, starting: float = 0, answering: float = 0, idle: float = 0
    ) -> None: ...


@dataclass
class _Bill:
    paid_until: float
    seen_at: float
    payers: tuple[str, ...] = ()
    is_starting: bool = False
    is_answering: bool = False


class GpuMeter:
    """Owns what has been paid for each lease. Adapters that answer side by side pay equal parts."""

    def __init__(self, account: Account, run: FiniteRun | None) -> None:
        self._account, self._run = account, run
        self._bills: dict[Lease, _Bill] = {}

    def affords_turn(self, model: ReplicaSet) -> bool:
        return self._account.affords_gpus(model.name, LEASE_SECONDS * model.resources.gpus)

    def update(self, lease: Lease, now: float) -> bool:
        """Returns whether its GPUs are still paid for."""
        if lease.granted_at is None:
            return True
        bill = self._bills.setdefault(lease, _Bill(lease.granted_at, lease.granted_at, (), is_starting=True))
        working = [replica for replica in lease.replicas if replica.model.backlog]
        payers = tuple(each.model.name for each in working or lease.replicas[: not bill.payers]) or bill.payers
        bill.payers = bill.payers or payers
        self._note(lease, bill, now)
        if payers != bill.payers:
            self._pay(lease, bill, now)
            bill.payers = payers
        answering = [replica for replica in lease.replicas if replica.call_ids]
        for replica in answering:
            replica.share = 1 / len(answering)
        bill.is_answering = any(replica.ready for replica in working)
        bill.is_starting = bool(lease.replicas) and not any(replica.ready for replica in lease.replicas)
        if bill.paid_until > now + LEASE_SECONDS / 2:
            return True
        gpu_seconds = (now + LEASE_SECONDS - bill.paid_until) * lease.allocation.gpus
        if is_paid := all(self._account.affords_gpus(model, gpu_seconds) for model in payers):
            self._pay(lease, bill, now + LEASE_SECONDS)
        return is_paid

    def close(self, lease: Lease) -> None:
        if bill := self._bills.pop(lease, None):
            bill.is_answering = False
            self._note(lease, bill, now := time.monotonic())
            self._pay(lease, bill, now)

    def _pay(self, lease: Lease, bill: _Bill, until: float) -> None:
        """An earlier time gives some back."""
        for model in bill.payers:
            self._account.charge_gpus(model, (until - bill.paid_until) * lease.allocation.gpus / len(bill.payers))
        bill.paid_until = until

    def _note(self, lease: Lease, bill: _Bill, now: float) -> None:
        gpu_seconds, bill.seen_at = (now - bill.seen_at) * lease.allocation.gpus, now
        for model in bill.payers:
            if self._run:
                each = gpu_seconds / len(bill.payers)
                starting, answering = each * bill.is_starting, each * bill.is_answering
                self._run.note(model, starting=starting, answering=answering, idle=each - starting - answering)

    def count_turn(self, model: ReplicaSet, switch: SwitchKind) -> None:
        self._account.count(model.name, loads=model.local and switch.is_start)
        if self._run and not switch.is_start:
            self._run.note(model.name, switches=1)

    def count_restart(self, model: ReplicaSet) -> None:
        self._account.count(model.name, restarts=1)
