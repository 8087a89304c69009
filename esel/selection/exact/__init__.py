"""The provably best committee of a full table. `docs/tables.md` explains the three methods."""
