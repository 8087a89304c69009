"""The words that people write for right, wrong and missing, in lower case; and how their names are compared."""

import math
import re

WORDS = {
    **dict.fromkeys(("true", "t", "yes", "y", "pass", "passed", "correct", "solved", "success", "✓", "✔", "✅"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "fail", "failed", "incorrect", "wrong", "unsolved", "✗", "✘", "❌"), 0.0),
    **dict.fromkeys(("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", "?"), math.nan),
}


def squeezed(name: str) -> str:
    """Without case, spaces or punctuation, so that "Model A" and "model_a" are one name."""
    return re.sub(r"[\W_]", "", name.casefold())
