"""Says which requests take each of a router's routes, in esel's own words, so that no task is quoted."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from esel.core.errors import joined
from esel.core.outcomes import Flags, Indices, TaskLabel

CHARACTERS = 600  # of a task that are looked at
MOST, CLEARLY_MORE = 0.6, 0.3  # of a route's tasks have a trait; and that is this much more than of the others
NAMED_GROUPS, EXAMPLES = 4, 3
TOPICS = {
    "with code": r"```|\b(def|function|python|javascript|sql|import|traceback)\b",
    "with mathematics": r"\d\s*[-+*/=^]\s*\d|\\(frac|sqrt)|\b(equation|how (many|much)|calculate|integer)\b",
    "with a list of options": r"(?m)^\W?A[.):].*\n+\W?B[.):]",
    "for a translation": r"\btranslat",
    "for a summary": r"\bsummar",
    "for creative writing": r"\b(poem|story|essay|song)\b",
    "on medicine": r"\b(patient|symptom|diagnos|disease)",
    "on law": r"\b(court|contract|statute|plaintiff)",
    "on payments and orders": r"\b(refund|invoice|billing|payment|my order)",
}
SCRIPTS = {"CJK": "Chinese", "HIRAGANA": "Japanese", "KATAKANA": "Japanese", "HANGUL": "Korean"}


def described(places: Indices, count: int, texts: Sequence[str], tasks: Sequence[TaskLabel]) -> list[str]:
    """For each of so many routes, such as "mostly those in Thai script". `places` has each task's route."""
    traits = _traits(texts[: len(tasks)])
    phrases = []
    for place in range(count):
        own = places == place
        taken = [task for task, is_own in zip(tasks, own, strict=True) if is_own]
        ways = _by_groups(taken, tasks), _by_traits(own, traits)
        phrases.append(next((each for each in ways if each and each not in phrases), _by_examples(taken)))
    return phrases


def _by_groups(taken: Sequence[TaskLabel], tasks: Sequence[TaskLabel]) -> str:
    sizes, counts = Counter(task.group for task in tasks), Counter(task.group for task in taken)
    own = [(name, count) for name, count in counts.most_common() if name and count >= MOST * sizes[name]]
    if not own or sum(count for _, count in own) < MOST * len(taken):
        return ""
    more = [f"{len(own) - NAMED_GROUPS} more"] if len(own) > NAMED_GROUPS else []
    return f"mostly like the tasks of {joined([*(name for name, _ in own[:NAMED_GROUPS]), *more])}"


def _by_examples(taken: Sequence[TaskLabel]) -> str:
    """Where a task is its own id, as a Python string is, naming it would quote it."""
    ids = [task.id for task in taken[:EXAMPLES] if re.fullmatch(r"[\w./:#-]{1,32}", task.id, re.ASCII)]
    return f"such as {joined([f'task {each}' for each in ids])}" if ids else "of a kind that their wording sets apart"


def _by_traits(own: Flags, traits: dict[str, Flags]) -> str:
    if own.all() or not own.any():
        return ""
    leads = {name: has[own].mean() - has[~own].mean() for name, has in traits.items() if has[own].mean() >= MOST}
    names = [name for name in sorted(leads, key=lambda name: -leads[name]) if leads[name] >= CLEARLY_MORE]
    return f"mostly those {names[0]}" if names else ""


def _traits(texts: Sequence[str]) -> dict[str, Flags]:
    ends = [text if len(text) < CHARACTERS else text[: CHARACTERS // 2] + text[-CHARACTERS // 2 :] for text in texts]
    scripts, lengths = np.array(list(map(_script, ends))), np.array(list(map(len, texts)))
    middle = int(float(f"{np.median(lengths):.2g}"))
    return {
        **{f"in {name} script": scripts == name for name in sorted(set(scripts.tolist()) - {""})},
        **{name: np.array([bool(re.search(words, text, re.I)) for text in ends]) for name, words in TOPICS.items()},
        f"of over {middle:,} characters": lengths > middle,
        f"of up to {middle:,} characters": lengths <= middle,
    }


def _script(text: str) -> str:
    """Instructions are often in English, so any other script counts once it has a fifth of the letters."""
    letters = [letter for letter in text[::5] if letter.isalpha()]
    names = (unicodedata.name(letter, "").partition(" ")[0] for letter in letters if not letter.isascii())
    counts = Counter(SCRIPTS.get(name, name.title()) for name in names if name != "LATIN")
    if counts["Japanese"]:
        counts["Japanese"] += counts.pop("Chinese", 0)
    return next(
        (name for name, count in counts.most_common(1) if 5 * count >= len(letters)), "Latin" if letters else ""
    )
