"""Everything that decides. It does no I/O, so a table, a function and a cluster drive the same code."""
