from vllm._synthetic import create_error_response

__all__ = ["create_error_response"]
