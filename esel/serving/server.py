"""The HTTP side: routes, limits, and stopping without dropping a request."""

import asyncio
import logging
import socket
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from esel.core.errors import describe
from esel.serving import protocol
from esel.serving.guards import BACKLOG, check_caller
from esel.serving.protocol import ApiError
from esel.serving.service import Service

CHAT_ROUTE = "/v1/chat/completions"
BODY_SECONDS = 60
KEEP_ALIVE_SECONDS = 75
FLUSH_SECONDS = 10  # for the last replies to reach slow clients
ERROR_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}

# aiohttp would print a traceback for each malformed request, with its headers.
_SILENT = logging.Logger("esel.serving", logging.CRITICAL + 1)


@dataclass(frozen=True)
class ServerLimits:
    open_requests: int
    request_bytes: int


class Server:
    """Owns the connections, and counts the requests that are open."""

    def __init__(self, service: Service, limits: ServerLimits, key: str | None) -> None:
        self._service, self._limits, self._key = service, limits, key
        self._model = {"id": service.system.name, "object": "model", "created": int(time.time()), "owned_by": "esel"}
        self.open_requests, self.loaded = 0, False
        self._stopping, self._drained = False, asyncio.Event()
        app = web.Application(client_max_size=limits.request_bytes + 1, middlewares=[self._guarded])
        app.router.add_post(CHAT_ROUTE, self._chat)
        app.router.add_get("/v1/models", self._models)
        app.router.add_get("/v1/models/{name}", self._one_model)
        app.router.add_get("/health", self._health)
        app.router.add_get("/metrics", self._metrics)
        self._runner = web.AppRunner(
            app,
            access_log=None,
            logger=_SILENT,
            handler_cancellation=True,  # nobody pays for members once the client has gone
            keepalive_timeout=KEEP_ALIVE_SECONDS,
            shutdown_timeout=FLUSH_SECONDS,
        )

    async def start(self, listener: socket.socket) -> None:
        await self._runner.setup()
        await web.SockSite(self._runner, listener, backlog=BACKLOG).start()

    async def drain(self) -> None:
        """Take no more requests, and wait for those that are open."""
        self._stopping = True
        for site in list(self._runner.sites):
            await site.stop()
        if self.open_requests:
            await self._drained.wait()

    async def close(self) -> None:
        if self.open_requests and self._runner.server:
            for connection in self._runner.server.connections:
                connection.force_close()
        await self._runner.cleanup()

    @web.middleware
    async def _guarded(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        try:
            if request.path != "/health":
                check_caller(request.headers, self._key)
            response = await handler(request)
        except ApiError as error:
            response = _refusal(error)
        except web.HTTPException as error:
            routes = f"POST {CHAT_ROUTE}, and GET /v1/models, /health and /metrics"
            response = _refusal(ApiError(error.status, "unknown_route", f"{error.reason}. This server has {routes}."))
        except Exception as error:
            self._service.warn("a fault", f"Warning: a request met a fault in esel: {describe(error)}")
            response = _refusal(ApiError(500, "internal_error", "The server met a fault, which is in its log."))
        if request.path == CHAT_ROUTE:
            self._service.metrics.requests.labels(response.status).inc()
        if self._stopping:
            response.force_close()
        return response

    async def _chat(self, request: web.Request) -> web.Response:
        if self._stopping:
            raise ApiError(503, "stopping", "The server is stopping.")
        if (request.content_length or 0) > self._limits.request_bytes:
            raise self._too_large()
        if self.open_requests >= (most := self._limits.open_requests):
            raise ApiError(429, "too_many_requests", f"The server has its limit of {most:,} open requests. Try again.")
        self.open_requests += 1
        began = time.monotonic()
        try:
            chat = protocol.read_request(await self._body(request))
            choice, usage, record = await self._service.answer(chat)
        finally:
            self.open_requests -= 1
            self._service.metrics.seconds.observe(time.monotonic() - began)
            if self._stopping and not self.open_requests:
                self._drained.set()
        name = self._service.system.name
        if chat.stream:
            body = protocol.events(name, choice, usage if chat.stream_options.get("include_usage") else None, record)
            return web.Response(body=body, content_type="text/event-stream", headers={"Cache-Control": "no-cache"})
        return web.Response(body=protocol.completion(name, choice, usage, record), content_type="application/json")

    async def _body(self, request: web.Request) -> bytes:
        try:
            reading = request.read()
            body = await (reading if request.content.is_eof() else asyncio.wait_for(reading, BODY_SECONDS))
        except TimeoutError:
            raise ApiError(408, "slow_request", f"The request's body took over {BODY_SECONDS} s to arrive.") from None
        except web.HTTPRequestEntityTooLarge:
            raise self._too_large() from None
        except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
            raise protocol.invalid(None, "The request's body cannot be read. Check its length and encoding.") from None
        if len(body) > self._limits.request_bytes:
            raise self._too_large()
        return body

    def _too_large(self) -> ApiError:
        return ApiError(413, "request_too_large", f"A request may have at most {self._limits.request_bytes:,} bytes.")

    async def _models(self, request: web.Request) -> web.Response:
        return web.json_response({"object": "list", "data": [self._model]})

    async def _one_model(self, request: web.Request) -> web.Response:
        if request.match_info["name"] != self._model["id"]:
            raise ApiError(404, "model_not_found", f"This server's one model is {self._model['id']!r}.", "model")
        return web.json_response(self._model)

    async def _health(self, request: web.Request) -> web.Response:
        status = "stopping" if self._stopping else self._service.health if self.loaded else "loading"
        return web.json_response({"status": status}, status=200 if status in ("ok", "degraded") else 503)

    async def _metrics(self, request: web.Request) -> web.Response:
        self._service.metrics.open_requests.set(self.open_requests)
        body = generate_latest(self._service.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})


def _refusal(error: ApiError) -> web.Response:
    return web.json_response(error.body(), status=error.status, headers=ERROR_HEADERS.get(error.status))
