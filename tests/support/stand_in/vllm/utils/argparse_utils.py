from vllm._options import FlexibleArgumentParser

__all__ = ["FlexibleArgumentParser"]
