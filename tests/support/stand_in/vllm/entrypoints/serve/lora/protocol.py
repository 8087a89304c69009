from vllm._synthetic import LoadLoRAAdapterRequest

__all__ = ["LoadLoRAAdapterRequest"]
