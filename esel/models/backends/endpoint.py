"""Any endpoint that speaks OpenAI's chat completions: `vllm serve`, llama.cpp, hosted services.

It posts through aiohttp. The `openai` client spends over a millisecond of CPU on each call, which left a fifth of
a 64-slot endpoint idle, and it sends OPENAI_API_KEY to any address unless prevented.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Self

import aiohttp

from esel.core.calls import Answer, Failure, Fault, OnDelta, Request, Response
from esel.core.errors import InputError, describe
from esel.core.inputs.masking import masked
from esel.models.backends.chat import MARKERS_DROPPED
from esel.models.backends.credentials import Credentials
from esel.models.backends.cuts import checked_for_room
from esel.models.backends.network import proxy_for, proxy_secrets, trusted_authorities
from esel.models.backends.optional_keys import refused_keys, without_keys
from esel.models.backends.replies import read_http, read_reply
from esel.models.backends.streams import STREAMING, StreamReader
from esel.models.backends.tool_names import with_allowed_names
from esel.models.backends.wire import encoded
from esel.models.config.models import OpenAIConfig

CONNECT_SECONDS = 10
MAX_MESSAGE = 500
MAX_REPLY_BYTES = 64 << 20
MAX_RENEWALS = 3  # of the token, for one attempt
GEMMA_THOUGHT = "thought\n"  # what is left of the opening of Gemma 4's reasoning once its special token is dropped


class EndpointBackend:
    """Owns the HTTP connections to one endpoint."""

    def __init__(self, config: OpenAIConfig, credentials: Credentials) -> None:
        self._config, self._credentials = config, credentials
        path, mark, query = config.base_url.partition("?")
        self._url = f"{path}/chat/completions{mark}{query}"
        proxy = proxy_for(self._url)
        self._unknown: frozenset[str] = frozenset()  # the optional keys that it refuses
        credentials.secrets |= proxy_secrets(proxy)
        # No default headers: aiohttp would send those to a proxy too, outside the tunnel.
        self._client = aiohttp.ClientSession(
            proxy=proxy,
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(total=config.timeout, sock_connect=CONNECT_SECONDS),
            # uvicorn, under `vllm serve`, drops a connection that is idle for 5 s.
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=4, ssl=trusted_authorities()),
        )

    @classmethod
    async def open(cls, config: OpenAIConfig) -> Self:
        credentials = Credentials(config)
        await credentials.renew(credentials.headers)
        return cls(config, credentials)

    async def generate(self, request: Request, on_delta: OnDelta | None = None) -> Response:
        response, secrets = checked_for_room(request, await self._attempt(request, on_delta)), self._credentials.secrets
        if isinstance(response, Answer):
            if "gemma" in self._config.model.lower() and (response.text or "").startswith(GEMMA_THOUGHT):
                return Failure(Fault.MISUSE, f"{MARKERS_DROPPED} Start the server with --reasoning-parser", billed=True)
            return _without(secrets, response)
        # Fit for a log: one short line, without the key, which servers like to quote.
        message = " ".join(masked(response.message, secrets, 4).split())[:MAX_MESSAGE]
        code, param = (part and masked(part, secrets, 4) for part in (response.code, response.param))
        discarded = response.discarded and _without(secrets, response.discarded)
        message = message.encode(errors="replace").decode()
        return replace(response, message=message, code=code, param=param, discarded=discarded)

    async def close(self) -> None:
        await self._client.close()

    async def _attempt(self, request: Request, on_delta: OnDelta | None) -> Response:
        try:
            return await self._adapted(request, on_delta)
        except InputError as error:
            return Failure(Fault.MISUSE, str(error))
        except aiohttp.ClientHttpProxyError as error:  # its own text has the proxy's address, with the password
            if error.status == 407:
                return Failure(Fault.MISUSE, "the proxy answered HTTP 407 (check the user and password in its address)")
            return Failure(Fault.TRANSIENT, f"the proxy answered HTTP {error.status} for {self._config.base_url}")
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
            return Failure(Fault.TRANSIENT, f"cannot connect to {self._config.base_url} ({error})")
        except TimeoutError:
            return Failure(Fault.TRANSIENT, f"no reply within {self._config.timeout:g} s", billed=True)
        except aiohttp.ClientResponseError as error:
            return Failure(Fault.TRANSIENT, f"the reply is not HTTP ({error.message})", billed=True)
        except (aiohttp.ClientError, OSError) as error:
            return Failure(Fault.TRANSIENT, f"the connection broke ({describe(error)})", billed=True)
        except Exception as error:
            return Failure(Fault.TRANSIENT, f"the reply cannot be read ({describe(error)})", billed=True)

    async def _adapted(self, request: Request, on_delta: OnDelta | None) -> Response:
        """A server that refuses a key which no reply depends on is asked again without it, and from then on."""
        fields, real_names = with_allowed_names(request)
        fields, left_out = {"model": self._config.model, **fields, **(STREAMING if on_delta else {})}, self._unknown
        while True:
            fields = without_keys(fields, left_out)
            response = await self._post(fields, real_names, on_delta)
            if isinstance(response, Answer):
                self._unknown |= left_out
            if isinstance(response, Answer) or not (refused := refused_keys(fields, response)):
                return response
            left_out = left_out | refused

    async def _post(self, fields: dict[str, Any], real_names: dict[str, str], on_delta: OnDelta | None) -> Response:
        try:
            body = aiohttp.BytesPayload(encoded(fields), content_type="application/json")
        except (ValueError, TypeError, RecursionError) as error:
            return Failure(Fault.REJECTED, f"the request cannot be sent: {describe(error)}")
        for renewals_left in reversed(range(MAX_RENEWALS + 1)):
            headers, raw, size, stream = self._credentials.headers, bytearray(), 0, None
            async with self._client.post(self._url, data=body, headers=headers, allow_redirects=False) as reply:
                if on_delta and reply.status == 200 and reply.content_type == "text/event-stream":
                    stream = StreamReader(on_delta, real_names, self._credentials.secrets)
                while chunk := await reply.content.readany():
                    if (size := size + len(chunk)) > MAX_REPLY_BYTES:
                        return Failure(Fault.REJECTED, f"the reply is over {MAX_REPLY_BYTES >> 20} MiB", billed=True)
                    (stream.feed if stream else raw.extend)(chunk)
                    if reply.content.at_eof():
                        break
            if reply.status != 401:
                self._credentials.worked(headers)
            if not (reply.status == 401 and renewals_left and await self._credentials.renew(headers)):
                break
        if stream:
            return read_reply(reply.status, stream.whole(), reply.headers)
        return read_http(reply.status, bytes(raw), reply.headers, real_names)


def _without(secrets: Collection[str], answer: Answer) -> Answer:
    if not secrets:
        return answer
    parts = {name: getattr(answer, name) for name in ("text", "reasoning", "refusal", "tool_calls")}
    return answer if (clean := _masked(parts, secrets)) == parts else replace(answer, **clean)


def _masked(value: Any, secrets: Collection[str]) -> Any:
    if isinstance(value, dict):
        return {key: _masked(each, secrets) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_masked(each, secrets) for each in value)
    return masked(value, secrets) if isinstance(value, str) and any(each in value for each in secrets) else value
