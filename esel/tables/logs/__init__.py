"""Readers for what other tools write. `sources.py` tells which is which; `docs/tables.md` is their manual."""
