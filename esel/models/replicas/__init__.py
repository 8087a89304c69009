"""The processes that serve each model, and which of them hold the GPUs. It knows nothing of Ray."""
