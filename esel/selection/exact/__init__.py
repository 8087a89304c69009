"""The provably best committee of a full table. `docs/optimum.md` explains the three methods."""
