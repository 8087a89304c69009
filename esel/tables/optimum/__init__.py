"""`esel opt`: the provably best committee of a full table."""
