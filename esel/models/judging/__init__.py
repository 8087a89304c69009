"""Judges: a model or a user's function that compares two answers, or checks one against a reference."""
