"""Finds the answer in a reply, and compares texts the way a reader of their script would."""

import unicodedata

import regex

_THINKING = r"(?:[a-z]++[:_])?(?:think|thinking|thought|reasoning)"
# These are common in XML too, so they hold reasoning only before or after the rest of a reply.
_ASIDE = r"(?:reasons?|thoughts|rationale|analysis|reflection|scratch_?pad|(?:thought|thinking|reasoning)_\w++)"
_FIRST_ASIDE = regex.compile(rf"(?is)(?:\s*+<({_ASIDE})>.*?(?:</\1>|\Z))++|(?:(?!<{_ASIDE}>|```).)*?</{_ASIDE}>")
_LAST_ASIDE = regex.compile(rf"(?is)<({_ASIDE}|{_THINKING})>(?:(?!</\1>).)*+</\1>\s*+\Z")
_NEWER_TAG = regex.compile(rf"(?i)</?(?:{_ASIDE}|[a-z]++[:_]{_THINKING})>")
# Reasoning channels: gpt-oss's, with its special tokens or with them dropped, and those of other model families.
_CHANNEL_START = (
    r"(?:<\|start\|>assistant)?<\|channel\|>(?:analysis|commentary)|<\|channel>thought|◁think▷|<seed:think>"
    r"|<\|(?:begin_of_thought|START_THINKING)\|>|\A\s*(?-i:(?:assistant)?analysis(?=[\p{Lu}\p{Lo}\d]))"
)
_CHANNEL_END = (
    r"<\|channel\|>final(?:\s*<\|constrain\|>\w*)?\s*<\|message\|>|(?-i:assistantfinal)|<channel\|>|◁/think▷"
    r"|</seed:think>|<\|(?:end_of_thought|END_THINKING)\|>"
)
_CHANNEL = regex.compile(f"{_CHANNEL_START}|{_CHANNEL_END}", regex.IGNORECASE)
_CHANNEL_FRAME = regex.compile(r"<\|(?:return|end|(?:begin|end)_of_solution|(?:START|END)_RESPONSE)\|>")
_THOUGHT_END = regex.compile(rf"(?r)</{_THINKING}>|\[/THINK\]|{_CHANNEL_END}", regex.IGNORECASE)
_THOUGHT_START = regex.compile(rf"<{_THINKING}>|\[THINK\]|{_CHANNEL_START}", regex.IGNORECASE)

# Arabic vowel marks and the stretching tatweel are optional, as is the hamza on an alef. Marks in other
# scripts tell words apart, so they stay.
_IGNORED = regex.compile(r"[\p{Cf}\u064B-\u0652\u0670\u0640]")
_VARIANTS = str.maketrans("أإآٱ‘’“”‐‑–−", "اااا''\"\"----")
_FOREIGN_DIGIT = regex.compile(r"[\p{Nd}--[0-9]]", regex.VERSION1)

# Punctuation and Markdown around an answer, except a number's sign or point and the # of C#.
_LEADING = regex.compile(r"(?:(?!-\.?\d|\.\d)[\p{P}\s`$~])*+")
_TRAILING = regex.compile(r"(?r)(?:(?!(?<=\w)#)[\p{P}\s`$~])*+")
# The brackets of an interval or a pair are part of it.
_INTERVAL = regex.compile(r"""[\s*_`$"'\\]*+([(\[\]][^,;()\[\]]*+[,;][^,;()\[\]]*+[)\]\[])[\p{P}\s`$]*+""")
_ARTICLE = regex.compile(r"^(?:an?|the) (?=[\p{L}\d]{2})(?!(?:and|or)\b)")

# A letter of a script that sets its words apart. The others write without spaces, or attach particles.
_SPACED_LETTER = regex.compile(
    r"[[\p{L}\p{M}]--[\p{scx=Han}\p{scx=Hiragana}\p{scx=Katakana}\p{scx=Hangul}\p{Thai}\p{Lao}\p{Khmer}"
    r"\p{Myanmar}\p{Tibetan}\p{Arabic}\p{Hebrew}]]",
    regex.VERSION1,
)


def final_answer(reply: str | None) -> str:
    """What follows the last thinking block or reasoning channel. One that never closes holds no answer."""
    text = (reply or "").rstrip()
    if text.endswith(">") and (last := _LAST_ASIDE.match(text, max(0, text.rfind(f"<{text[text.rfind('</') + 2 :]}")))):
        text = text[: last.start()]
    if end := _THOUGHT_END.search(text):
        text = text[end.end() :]
    if start := _THOUGHT_START.search(text):
        text = text[: start.start()]
    if _NEWER_TAG.search(text) and (first := _FIRST_ASIDE.match(text)):
        text = text[first.end() :]
    return (_CHANNEL_FRAME.sub("", text) if end and has_channels(end[0]) else text).strip()


def has_channels(reply: str | None) -> bool:
    """Whether its reasoning is marked in a way that an earlier release did not know."""
    return bool(reply and _CHANNEL.search(reply)) or has_newer_tags(reply)


def has_newer_tags(reply: str | None) -> bool:
    """Those that esel 0.3 did not know."""
    return bool(reply and _NEWER_TAG.search(reply))


def after_marker(text: str, marker: str) -> str | None:
    """The line after the last marker, which may be in any case, in bold, or have a full-width colon."""
    marker = unicodedata.normalize("NFKC", marker).strip()
    pattern = regex.escape(marker.removesuffix(":").strip()) + (r"[*_ ]*[:：]" if marker.endswith(":") else "")
    found = regex.search(f"(?r){pattern}", text, regex.IGNORECASE)
    if found is None:
        text = unicodedata.normalize("NFKC", text)
        found = regex.search(f"(?r){pattern}", text, regex.IGNORECASE)
    if found is None:
        return None
    return text[found.end() :].lstrip("*_ \t\r\n").partition("\n")[0].strip() or None


def ascii_digits(text: str) -> str:
    return _FOREIGN_DIGIT.sub(lambda digit: str(unicodedata.decimal(digit[0], digit[0])), text)


def fold(text: str) -> str:
    """One spelling for texts that differ only in width, case, digits, spacing or optional marks."""
    text = _IGNORED.sub("", unicodedata.normalize("NFKC", text)).casefold().translate(_VARIANTS)
    return " ".join(ascii_digits(text).split())


def trim(folded: str) -> str:
    """Without the punctuation around it, unless that is all there is."""
    if (interval := _INTERVAL.fullmatch(folded)) and regex.search(r"[\d∞]", interval[1]):
        return interval[1]
    leading, trailing = _LEADING.match(folded), _TRAILING.match(folded)
    assert leading
    assert trailing
    return folded[leading.end() : trailing.start()] or folded


def normalized(text: str) -> str:
    """A short answer as it is compared: folded, trimmed, and without an English article in front."""
    return _ARTICLE.sub("", trim(fold(text)))


def contains(text: str, part: str, *, whole_words: bool) -> bool:
    """Both are folded. With `whole_words`, 7 is not in 17 or in 7.5, nor is "art" in "party"."""
    start = text.find(part)
    while start >= 0 and whole_words and (_runs_on(text, start) or _runs_on(text, start + len(part))):
        start = text.find(part, start + 1)
    return start >= 0


def _runs_on(text: str, cut: int) -> bool:
    """Whether cutting the text here would split a word, a number, or a letter from its marks."""
    if cut in (0, len(text)):
        return False
    before, after = text[cut - 1], text[cut]
    if unicodedata.category(after).startswith("M"):
        return True
    if _SPACED_LETTER.match(before) and _SPACED_LETTER.match(after):
        return True
    return bool(_INSIDE_NUMBER.match(text, cut))


_INSIDE_NUMBER = regex.compile(
    r"(?<=\d)(?:\d|[.٫]\d|[,٬]\d{3}(?!\d))|(?<=\d[.٫])\d|(?<=\d[,٬])\d{3}(?!\d)|(?<=(?:^|[\s(])-)\d"
)
