"""Stable hashes. Ledgers are keyed by `digest`, so its output must never change."""

import hashlib
import json


def digest(value: object) -> str:
    """128 bits, in hex, that depend on a JSON-like value's content and not on its key order."""
    text = json.dumps(value, sort_keys=True, separators=(",", ":"), default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def uniform(seed: int, purpose: str, name: str) -> float:
    """A number in [0, 1) that is fixed for these arguments and independent of any other's."""
    raw = hashlib.sha256(f"{seed}\0{purpose}\0{name}".encode(errors="surrogatepass")).digest()
    return (int.from_bytes(raw[:8]) >> 11) / 2**53
