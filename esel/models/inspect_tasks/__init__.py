"""Runs a task of Inspect AI in a child process, which asks this one for every reply of a model."""
