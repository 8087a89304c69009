"""Who may ask. Every answer costs the owner money, so the default is this machine's own programs and nobody else."""

import hmac
import ipaddress
import os
import socket
from collections.abc import Mapping
from functools import lru_cache
from urllib.parse import urlsplit

from esel.core.errors import InputError
from esel.serving.protocol import ApiError

KEY_VARIABLE = "ESEL_API_KEY"
BACKLOG = 2048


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


def check_caller(headers: Mapping[str, str], key: str | None) -> None:
    if key:
        scheme, _, given = headers.get("Authorization", "").partition(" ")
        if not (
            scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(errors="replace"), key.encode())
        ):
            raise ApiError(401, "invalid_api_key", "Give this server's key, as `Authorization: Bearer KEY`.")
    # Any web page can make a browser post to loopback, or point its own name there.
    elif not (_is_local(f"//{headers.get('Host', 'localhost')}") and _is_local(headers.get("Origin", "//localhost"))):
        raise ApiError(
            403,
            "not_local",
            f"Without a key, this server answers only requests made to localhost by local programs. "
            f"To serve web pages or a proxy, start it with a key in {KEY_VARIABLE}.",
        )


@lru_cache(64)
def _is_local(url: str) -> bool:
    try:
        return is_loopback(urlsplit(url).hostname or "")
    except ValueError:
        return False
