from vllm._options import current_platform

__all__ = ["current_platform"]
