from vllm._options import AsyncEngineArgs

__all__ = ["AsyncEngineArgs"]
