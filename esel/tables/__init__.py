"""Recorded results: reading them in the shapes that people save, and selecting on them."""
