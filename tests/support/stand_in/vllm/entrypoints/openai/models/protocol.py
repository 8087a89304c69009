from vllm._synthetic import LoRAModulePath

__all__ = ["LoRAModulePath"]
