from vllm._synthetic import ChatCompletionRequest

__all__ = ["ChatCompletionRequest"]
