"""The proxy and the certificate authorities that the environment names."""

import base64
import os
import ssl
from functools import cache
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

import certifi

from esel.core.errors import InputError


def proxy_for(url: str) -> str | None:
    """A server on this machine is never reached through one."""
    parts, proxies = urlsplit(url), getproxies()
    kind = parts.scheme if parts.scheme in proxies else "all"
    if parts.hostname in ("localhost", "127.0.0.1", "::1") or proxy_bypass(parts.netloc) or kind not in proxies:
        return None
    proxy = proxies[kind] if "://" in proxies[kind] else f"http://{proxies[kind]}"
    try:
        address = urlsplit(proxy)
        if address.scheme in ("http", "https") and address.hostname and address.port != 0 and len(address.path) < 2:
            return proxy
    except ValueError:
        pass
    raise InputError(  # without the value, which may hold a password
        f"{kind.upper()}_PROXY is not an HTTP proxy's address. Write it as http://USER:PASSWORD@HOST:PORT, with the "
        f"password percent-encoded, or add {parts.hostname} to NO_PROXY"
    )


def proxy_secrets(proxy: str | None) -> set[str]:
    """Its password, in each form that a message might quote."""
    parts = urlsplit(proxy or "")
    if not parts.password:
        return set()
    sent = base64.b64encode(unquote(f"{parts.username}:{parts.password}").encode()).decode()
    return {parts.password, unquote(parts.password), sent}


def trusted_authorities() -> ssl.SSLContext:
    name = next(filter(os.environ.get, ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")), "")
    try:
        return _context(os.environ.get(name))
    except OSError as error:
        raise InputError(f"{name}: cannot read certificates from {os.environ[name]} ({error.strerror})") from None


@cache
def _context(bundle: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context()
    context.load_verify_locations(certifi.where())  # some builds of Python know no authorities
    if bundle:
        context.load_verify_locations(*((None, bundle) if os.path.isdir(bundle) else (bundle,)))
    return context
