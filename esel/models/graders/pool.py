"""Runs a grader's calls side by side, each in a slot: a child process here, or one on another node."""

import asyncio
import os
import queue
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol


class Slot(Protocol):
    def call(self, *arguments: Any) -> Any:
        """Blocks, and raises CallFailed if there is no result."""

    def close(self) -> None:
        """From any thread. It must end a call that is under way."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pool:
    """Owns its slots, which it opens only when those that it has are busy."""

    def __init__(self, open_slot: Callable[[], Slot], size: int) -> None:
        self._open_slot = open_slot
        self._threads = ThreadPoolExecutor(size, thread_name_prefix="esel-grader")
        self._slots: list[Slot] = []
        self._idle: queue.SimpleQueue[Slot] = queue.SimpleQueue()
        self._closed = False

    async def call(self, *arguments: Any, started: Callable[[], object] = lambda: None) -> Any:
        """`started` is called, on another thread, when the call's turn has come."""
        taken: list[Slot | None] = []

        def in_slot() -> Any:
            slot = self._take()
            taken.append(slot)
            try:
                if self._closed or None in taken:
                    slot.close()
                started()
                return slot.call(*arguments)
            finally:
                if None not in taken:
                    taken.clear()
                    self._idle.put(slot)

        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, in_slot)
        except asyncio.CancelledError:
            taken.append(None)
            for slot in filter(None, list(taken)):
                slot.close()
            raise

    def _take(self) -> Slot:
        try:
            return self._idle.get_nowait()
        except queue.Empty:
            self._slots.append(slot := self._open_slot())
            return slot

    def close(self) -> None:
        self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for slot in self._slots:
            slot.close()
