"""The phrases that a result's own reasons share with the terminal and the page."""

from collections.abc import Sequence

from esel.core.result import Comparison


def span(ends: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{end:.1%}" for end in ends))


def signed(lead: float) -> str:
    """In points."""
    return f"{round(100 * lead, 1) + 0:+.1f}"


def standing(other: Comparison, whom: str = "") -> str:
    """Such as "7.2 points ahead of m0 (95% interval +2.9 to +11.4)"."""
    gap = f"{abs(100 * other.lead):.1f} points"
    place, link = (
        (f"{gap} ahead", " of ") if other.lead > 0 else (f"{gap} behind", " ") if other.lead else ("level", " with ")
    )
    return f"{place}{link + whom if whom else ''} (95% interval {' to '.join(map(signed, other.interval))})"


def at_cost(ours: float | None, theirs: float | None, whose: str) -> str:
    """Such as ", at 31% of its cost". It is empty if that is not known."""
    if ours is None or not theirs:
        return ""
    share = ours / theirs
    size = f"{share:.1f} times" if share >= 1.5 else f"{share:.{0 if share >= 0.1 else 1}%} of"
    return f", at {size} {whose} cost"
