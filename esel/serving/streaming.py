"""Sends a reply as server-sent events. A slow reader holds up only its own connection, and never a member."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from aiohttp import web

from esel.core.calls import Delta, OnDelta
from esel.serving.errors import ApiError
from esel.serving.writers import Served, Writer

READER_SECONDS = 60  # for a client that has stopped reading
HEADERS = {"Content-Type": "text/event-stream", "Cache-Control": "no-cache", "X-Accel-Buffering": "no"}


class Stream:
    """Owns the events that a client is still to be sent. Until the first, an error can have its own status."""

    def __init__(self, request: web.BaseRequest, writer: Writer, headers: dict[str, str]) -> None:
        self._request, self._writer = request, writer
        self._response = web.StreamResponse(headers=HEADERS | headers)
        self._deltas: list[Delta] = []
        self._sending: asyncio.Task[None] | None = None
        self.has_begun = False

    def add(self, delta: Delta) -> None:
        self.has_begun = True
        self._deltas.append(delta)
        if self._sending is None:
            self._sending = asyncio.create_task(self._send())

    async def relay(
        self, answer: Callable[[OnDelta], Coroutine[Any, Any, Served]], as_error: Callable[[Exception], ApiError]
    ) -> tuple[web.StreamResponse, int]:
        """Returns the response, which has ended, and the status that it would have had if it had not been streamed."""
        try:
            try:
                outcome: Served | ApiError = await answer(self.add)
            except Exception as error:
                if not self.has_begun:
                    raise
                outcome = as_error(error)
            unsent, self._deltas = self._deltas, []  # they go in one write with the ending
            if self._sending:
                await self._sending
        finally:
            if self._sending:
                self._sending.cancel()
        events = b"".join(map(self._writer.piece, unsent))
        events += self._writer.failure(outcome) if isinstance(outcome, ApiError) else self._writer.ending(outcome)
        await self._write(events, self._response.write_eof)
        return self._response, outcome.status if isinstance(outcome, ApiError) else 200

    async def _send(self) -> None:
        while self._deltas:
            deltas, self._deltas = self._deltas, []
            await self._write(b"".join(map(self._writer.piece, deltas)), self._response.write)
        self._sending = None

    async def _write(self, events: bytes, write: Callable[[bytes], Awaitable[None]]) -> None:
        """A connection that is closed has its handler cancelled."""
        if not (transport := self._request.transport):
            return
        is_behind = transport.get_write_buffer_size() or len(events) > 1 << 14
        alarm = asyncio.get_running_loop().call_later(READER_SECONDS, transport.abort) if is_behind else None
        try:
            if not self._response.prepared:
                await self._response.prepare(self._request)
            await write(events)
        except ConnectionError:
            transport.abort()
        finally:
            if alarm:
                alarm.cancel()
