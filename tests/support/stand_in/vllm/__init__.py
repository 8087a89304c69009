from vllm._synthetic import AsyncEngineArgs

__all__ = ["AsyncEngineArgs"]
