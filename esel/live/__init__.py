"""Drives a selection against things that cost money, without Ray: ledger, retries, caps and resuming."""
