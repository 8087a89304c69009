from vllm._synthetic import make_arg_parser

__all__ = ["make_arg_parser"]
