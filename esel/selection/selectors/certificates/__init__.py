"""Selecting to a `tolerance`: search, then buy what it takes to show that no committee is much better."""
