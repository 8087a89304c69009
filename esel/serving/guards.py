"""Who may ask. Every answer costs the owner money, so the default is this machine's own programs and nobody else."""

import hmac
import ipaddress
import os
import re
import socket
from collections.abc import Iterable, Mapping
from functools import lru_cache
from urllib.parse import urlsplit

from esel.core.errors import InputError
from esel.serving.errors import ApiError

KEY_VARIABLE = "ESEL_API_KEY"
BACKLOG = 2048
ALLOW_ORIGIN = "Access-Control-Allow-Origin"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def server_key(host: str) -> str | None:
    """The key that clients must give, if any."""
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not (key.isascii() and key.isprintable()):
        raise InputError(f"{KEY_VARIABLE} holds characters that a client cannot send. Set it again.")
    if not (key or is_loopback(host)):
        raise InputError(
            f"--host: on {host or 'every address'}, anyone who can reach this machine could spend your money. "
            f"Put a key for clients in the environment variable {KEY_VARIABLE}, or leave --host out."
        )
    return key or None


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=BACKLOG)
    except (OSError, TypeError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise InputError(f"Cannot listen on {host}, port {port} ({reason}). Give another --host or --port.") from None


class Callers:
    """Owns the key that clients must give, if any, and the web origins whose pages may call."""

    def __init__(self, key: str | None, origins: Iterable[str] = ()) -> None:
        self.key, self._origins = key, {_origin(each) for given in origins for each in given.replace(",", " ").split()}
        if "*" in self._origins and not key:
            raise InputError(
                f"--allow-origin: with *, any web page could spend your money. Name the origins, or set {KEY_VARIABLE}."
            )

    def check(self, headers: Mapping[str, str]) -> None:
        if self.key:
            scheme, _, given = headers.get("Authorization", "").partition(" ")
            is_right = hmac.compare_digest(given.strip().encode(errors="replace"), self.key.encode())
            if not (scheme.lower() == "bearer" and is_right):
                raise ApiError(401, "invalid_api_key", "Give this server's key, as `Authorization: Bearer KEY`.")
            return
        # Any web page can make a browser post to loopback, or point its own name there.
        origin = headers.get("Origin", "//localhost")
        if not (_is_local(f"//{headers.get('Host', 'localhost')}") and (origin in self._origins or _is_local(origin))):
            raise ApiError(
                403,
                "not_local",
                "Without a key, this server answers only requests made to localhost by local programs. To serve a "
                f"web page, name it in --allow-origin. Behind a proxy, start it with a key in {KEY_VARIABLE}.",
            )

    def headers_for(self, headers: Mapping[str, str]) -> dict[str, str]:
        """Those that let a browser show the reply to the page that asked."""
        if not self._origins:
            return {}
        if not ((origin := headers.get("Origin")) and self._origins & {origin, "*"}):
            return {"Vary": "Origin"}
        allowed = "*" if "*" in self._origins else origin
        return {ALLOW_ORIGIN: allowed, "Access-Control-Expose-Headers": "Retry-After, X-Should-Retry", "Vary": "Origin"}

    def preflight(self, headers: Mapping[str, str]) -> dict[str, str]:
        """A browser asks this before a page's request, and sends no key with it."""
        if ALLOW_ORIGIN not in (allowed := self.headers_for(headers)):
            raise ApiError(403, "origin_not_allowed", "To let a web page call this server, name it in --allow-origin.")
        wanted = re.findall(r"[\w-]+", headers.get("Access-Control-Request-Headers", ""), re.ASCII)
        return allowed | {
            "Access-Control-Allow-Methods": "GET, POST",
            "Access-Control-Allow-Headers": ", ".join(wanted),
            "Access-Control-Allow-Private-Network": "true",
            "Access-Control-Max-Age": "600",
        }


def _origin(text: str) -> str:
    """As a browser writes it."""
    if text == "*":
        return text
    if not (found := re.fullmatch(r"([a-z][a-z\d+.-]*)://([\w.-]+|\[[\da-f:]+\])(:\d+)?/?", text.lower(), re.ASCII)):
        raise InputError(f"--allow-origin: {text!r} is not an origin, such as http://localhost:5173, with no path.")
    scheme, host, port = found.groups("")
    return f"{scheme}://{host}{'' if (scheme, port) in (('http', ':80'), ('https', ':443')) else port}"


@lru_cache(64)
def _is_local(url: str) -> bool:
    try:
        return is_loopback(urlsplit(url).hostname or "")
    except ValueError:
        return False
