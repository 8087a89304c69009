"""The HTTP side: routes, limits, and stopping within a stated time."""

import asyncio
import logging
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from esel.core.calls import OnDelta
from esel.core.errors import describe
from esel.serving.errors import ApiError, invalid
from esel.serving.guards import BACKLOG, Callers
from esel.serving.protocol import ChatRequest, read_body, read_chat
from esel.serving.response_writer import ResponseWriter
from esel.serving.responses import read_responses
from esel.serving.service import Service
from esel.serving.streaming import Stream
from esel.serving.writers import ChatWriter, Served, Writer

CHAT_ROUTE, RESPONSES_ROUTE, MODELS_ROUTE = "/v1/chat/completions", "/v1/responses", "/v1/models"
ROUTES = f"POST {CHAT_ROUTE} and {RESPONSES_ROUTE}, and GET {MODELS_ROUTE}, /health and /metrics"
BODY_SECONDS = 60
KEEP_ALIVE_SECONDS = 75
FLUSH_SECONDS = 1  # for the last replies to reach their clients

# aiohttp would print a traceback for each malformed request, with its headers.
_SILENT = logging.Logger("esel.serving", logging.CRITICAL + 1)


@dataclass(frozen=True)
class ServerLimits:
    open_requests: int
    request_bytes: int
    stop_seconds: float


class Server:
    """Owns the connections, and the requests that are open."""

    def __init__(self, service: Service, limits: ServerLimits, callers: Callers) -> None:
        self._service, self._limits, self._callers = service, limits, callers
        self._name = service.system.name
        self._model = {"id": self._name, "object": "model", "created": int(time.time()), "owned_by": "esel"}
        self.open_requests, self.loaded = 0, False
        self._stopping, self._drained = False, asyncio.Event()
        self._answering: set[asyncio.Task[object] | None] = set()
        self._cut_short: set[asyncio.Task[object] | None] = set()
        server = web.Server(
            self._handle,
            request_factory=partial(
                web.BaseRequest, loop=asyncio.get_running_loop(), client_max_size=limits.request_bytes + 1
            ),
            access_log=None,
            logger=_SILENT,
            handler_cancellation=True,  # nobody pays for members once the client has gone
            keepalive_timeout=KEEP_ALIVE_SECONDS,
        )
        self._runner = web.ServerRunner(server, shutdown_timeout=FLUSH_SECONDS)

    async def start(self, listener: socket.socket) -> None:
        await self._runner.setup()
        await web.SockSite(self._runner, listener, backlog=BACKLOG).start()

    async def drain(self) -> None:
        """Take no more requests, and wait for those that are open. Any that outlast the limit get an error."""
        self._stopping = True
        for site in list(self._runner.sites):
            await site.stop()
        await self._drained_within(self._limits.stop_seconds)
        self._cut_short = set(self._answering)
        for task in filter(None, self._cut_short):
            task.cancel()
        await self._drained_within(FLUSH_SECONDS)

    async def _drained_within(self, seconds: float) -> None:
        if self.open_requests:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._drained.wait(), seconds)

    async def close(self) -> None:
        if self.open_requests and self._runner.server:
            for connection in self._runner.server.connections:
                connection.force_close()
        await self._runner.cleanup()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        path, headers = request.path, self._callers.headers_for(request.headers)
        asks_for_reply = path in (CHAT_ROUTE, RESPONSES_ROUTE) and request.method == "POST"
        try:
            if request.method == "OPTIONS":
                return web.Response(status=204, headers=self._callers.preflight(request.headers))
            if path != "/health":
                self._callers.check(request.headers)
            response, status = await self._reply(request, headers) if asks_for_reply else (self._look_up(request), 200)
        except Exception as error:
            refusal = self._as_error(error)
            response, status = (
                web.json_response(refusal.body(), status=refusal.status, headers=refusal.headers()),
                refusal.status,
            )
        if asks_for_reply:
            self._service.metrics.requests[status] += 1
        if headers and not response.prepared:
            response.headers.update(headers)
        if self._stopping:
            response.force_close()
        return response

    def _as_error(self, error: Exception) -> ApiError:
        if isinstance(error, ApiError):
            return error
        self._service.warn("a fault", f"Warning: a request met a fault in esel: {describe(error)}")
        return ApiError(500, "internal_error", "The server met a fault, which is in its log.")

    async def _reply(self, request: web.BaseRequest, headers: dict[str, str]) -> tuple[web.StreamResponse, int]:
        if self._stopping:
            raise ApiError(503, "stopping", "The server is stopping.")
        if (request.content_length or 0) > self._limits.request_bytes:
            raise self._too_large()
        if self.open_requests >= (most := self._limits.open_requests):
            raise ApiError(429, "too_many_requests", f"The server has its limit of {most:,} open requests. Try again.")
        self.open_requests += 1
        began, name = time.monotonic(), self._name
        try:
            body = read_body(raw := await self._body(request))
            is_chat = request.path == CHAT_ROUTE
            chat = read_chat(body) if is_chat else read_responses(body)
            chat.size = len(raw)
            writer: Writer = ChatWriter(chat, name) if is_chat else ResponseWriter(chat, name, body)
            if chat.stream:
                return await Stream(request, writer, headers).relay(partial(self._answer, chat), self._as_error)
            return web.Response(body=writer.whole(await self._answer(chat)), content_type="application/json"), 200
        finally:
            self.open_requests -= 1
            self._service.metrics.seconds.observe(time.monotonic() - began)
            if self._stopping and not self.open_requests:
                self._drained.set()

    async def _answer(self, chat: ChatRequest, on_delta: OnDelta | None = None) -> Served:
        self._answering.add(task := asyncio.current_task())
        try:
            return await self._service.answer(chat, on_delta)
        except asyncio.CancelledError:
            if task and task in self._cut_short and not task.uncancel():
                raise ApiError(503, "stopping", "The server stopped before the reply was whole.") from None
            raise
        finally:
            self._answering.discard(task)

    async def _body(self, request: web.BaseRequest) -> bytes:
        try:
            if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
                request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            reading = request.read()
            body = await (reading if request.content.is_eof() else asyncio.wait_for(reading, BODY_SECONDS))
        except TimeoutError:
            raise ApiError(408, "slow_request", f"The request's body took over {BODY_SECONDS} s to arrive.") from None
        except web.HTTPRequestEntityTooLarge:
            raise self._too_large() from None
        except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
            raise invalid(None, "The request's body cannot be read. Check its length and encoding.") from None
        if len(body) > self._limits.request_bytes:
            raise self._too_large()
        return body

    def _too_large(self) -> ApiError:
        return ApiError(413, "request_too_large", f"A request may have at most {self._limits.request_bytes:,} bytes.")

    def _look_up(self, request: web.BaseRequest) -> web.Response:
        path, name = request.path, request.path.removeprefix(f"{MODELS_ROUTE}/")
        pages = {"/health": self._health, "/metrics": self._metrics, MODELS_ROUTE: self._models}
        if path not in (*pages, CHAT_ROUTE, RESPONSES_ROUTE) and name == path:
            raise ApiError(404, "unknown_route", f"Not Found. This server has {ROUTES}.")
        if request.method not in ("GET", "HEAD") or path in (CHAT_ROUTE, RESPONSES_ROUTE):
            raise ApiError(405, "unknown_route", f"Method Not Allowed. This server has {ROUTES}.")
        if path in pages:
            return pages[path]()
        if name != self._name:
            raise ApiError(404, "model_not_found", f"This server's one model is {self._name!r}.", "model")
        return web.json_response(self._model)

    def _models(self) -> web.Response:
        return web.json_response({"object": "list", "data": [self._model]})

    def _health(self) -> web.Response:
        status = "stopping" if self._stopping else self._service.health if self.loaded else "loading"
        return web.json_response({"status": status}, status=200 if status in ("ok", "degraded") else 503)

    def _metrics(self) -> web.Response:
        metrics = self._service.metrics
        metrics.open_requests.set(self.open_requests)
        for name, member in self._service.members.items():
            metrics.up.labels(name).set(member.state in ("ok", "failing"))
        return web.Response(body=generate_latest(metrics.registry), headers={"Content-Type": CONTENT_TYPE_LATEST})
