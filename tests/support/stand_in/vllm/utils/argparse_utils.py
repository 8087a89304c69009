from vllm._synthetic import FlexibleArgumentParser

__all__ = ["FlexibleArgumentParser"]
