"""What a run folder holds: the ledger of paid calls, and each result's details."""
