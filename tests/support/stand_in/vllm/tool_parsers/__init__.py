from vllm._options import ToolParserManager

__all__ = ["ToolParserManager"]
