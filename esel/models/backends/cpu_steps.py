"""What the transformers backend does at each token, through the hooks of `generate`."""

from typing import Any


class Logprobs:
    """Keeps the log-probability of each token that was chosen, before any temperature applies, as vLLM does."""

    def __init__(self) -> None:
        self._scores: Any = None
        self._steps: list[list[float]] = []

    def see_scores(self, tokens: Any, scores: Any) -> Any:
        self._scores = scores.log_softmax(-1)
        return scores

    def see_tokens(self, tokens: Any, scores: Any) -> bool:
        """As a criterion for stopping, which is never met."""
        if len(tokens) == len(self._scores):  # beam search has more
            self._steps.append(self._scores.gather(1, tokens[:, -1:]).flatten().tolist())
        return False

    def mean(self, row: int, length: int) -> float | None:
        values = [step[row] for step in self._steps[:length]]
        return sum(values) / len(values) if values else None
