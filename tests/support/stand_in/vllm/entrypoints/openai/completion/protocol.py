from vllm._synthetic import CompletionRequest

__all__ = ["CompletionRequest"]
