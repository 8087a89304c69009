from vllm._options import ReasoningParserManager

__all__ = ["ReasoningParserManager"]
