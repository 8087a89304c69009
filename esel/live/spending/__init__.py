"""The hard cap on what a run folder spends, and estimates of what calls cost."""
