"""The paper's experimental protocol, on any table. `sweep.py` is the loop, and `docs/experiments.md` the manual."""
