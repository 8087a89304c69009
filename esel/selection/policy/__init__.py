"""Chooses a policy, checks it on held-out tasks, and gives the verdict."""
