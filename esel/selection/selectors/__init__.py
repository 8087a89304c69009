"""Selectors: generators that fill a board's committee and do no I/O. `feedback/protocol.py` says how they run."""
