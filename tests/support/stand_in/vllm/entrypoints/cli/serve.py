from vllm._options import ServeSubcommand

__all__ = ["ServeSubcommand"]
