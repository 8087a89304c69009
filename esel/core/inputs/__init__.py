"""Reads users' files and arguments: text, YAML, records, templates and names."""
