"""The config, and everything that calls a model or grades its reply."""
