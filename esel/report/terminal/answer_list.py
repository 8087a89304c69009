"""Paid answers, for people: a few lines for each."""

from typing import Any

from esel.core.budget import in_dollars
from esel.report.terminal.printing import say, side_by_side

CLIPPED = 240  # characters
STYLES = {"right": "green", "wrong": "red", "loss": "red", "error": "red", "unparsed": "yellow", "unknown": "yellow"}


def print_answer(row: dict[str, Any], *, full: bool) -> None:
    outcome = f"score {row['score']:g}" if row["outcome"] == "partial" else row["outcome"]
    facts = [outcome, *(flag.replace("_", " ") for flag in ("truncated", "held_out") if row[flag])]
    if row["input_tokens"] or row["output_tokens"]:
        facts.append(f"{row['input_tokens']:,} + {row['output_tokens']:,} tokens")
    if row["seconds"] is not None:
        facts.append(f"{row['seconds']:,.2f} s")
    if row["cost"]:
        facts.append(in_dollars(row["cost"]))
    who = f"{row['candidate'] or 'A call'}" + (f" ({row['about']})" if row["about"] else "")
    say(f"{who} on {row['task'] or 'a task'}: {', '.join(facts)}", f"bold {STYLES.get(row['outcome'], '')}")
    if row["baseline_reply"] is not None:
        _print_loss(row, full=full)
        return
    for key in ("prompt", *["reasoning"] * full, "reply", "answer", "gold", "error"):
        if (text := row[key]) is not None:
            say(f"  {key.capitalize() + ':':<8}{text.replace(chr(10), chr(10) + ' ' * 10) if full else _clipped(text)}")
    say("")


def _print_loss(row: dict[str, Any], *, full: bool) -> None:
    def shown(text: str | None) -> str:
        return (text or "") if full else _clipped(text or "", 3 * CLIPPED)

    say(f"  Prompt: {shown(row['prompt'])}")
    side_by_side({row["candidate"]: shown(row["reply"]), "The baseline": shown(row["baseline_reply"])})


def _clipped(text: str, most: int = CLIPPED) -> str:
    """Its end is kept too, since that is where a question or a final answer usually is."""
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most // 2]} [...] {text[-most // 2 :]}"
