"""Finds the Python in a reply, however it is fenced, and puts it together as programs to try."""

import keyword
import textwrap
from collections.abc import Iterator

import regex

MAX_BLOCKS, MAX_CUTS = 40, 3
_TRIPLE = r'"""(?:[^"\\]|\\.|"(?!""))*+"""' + r"|'''(?:[^'\\]|\\.|'(?!''))*+'''"
_STRING = rf"""{_TRIPLE}|"(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+'"""
_LANGUAGE = r"(?i:i?py(?:thon)?(?: ?3[\d.]*)?|pypy3?|code)"
# A fence opens at the start of a line or at its end. One inside a string or a comment closes nothing, and one
# that names a language begins the next block.
_BLOCK = regex.compile(
    rf":\n[ \t]++[rR]?(?:{_TRIPLE})(*SKIP)(?!)"
    r"|(?<![`~])(?P<fence>`{3,}+|~{3,}+)"
    rf"(?:[ \t]*+{_LANGUAGE}[ \t]++(?=(?:def|class|import|from) )|(?=(?:def|class|import|from) )"
    r"|(?:(?<=^[ \t]*+[`~]++)[ \t{.]*+(?P<language>[\w+#-]*+)[^\n`]*+|[ \t]*+(?P<language>[\w+#-]*+)[ \t\r]*+)\n)"
    rf"(?P<code>(?:[^`~\"'#]++|{_STRING}|#[^\n]*?(?=(?P=fence)[ \t]*+$|$)|(?!(?P=fence)).)*+)"
    rf"(?:(?=(?P=fence){_LANGUAGE}\s*?\n)|(?P=fence)[`~]*+|\Z)",
    regex.M | regex.S,
)
_TAGGED = regex.compile(
    r"\[(?:PYTHON|BEGIN)\](.*?)(?:\[(?:/PYTHON|DONE)\]|\Z)|<(?P<tag>answer|solution|python|code)(?: [^<>\n]*)?>"
    r"(?!\s*<code)(.*?)</(?P=tag)>",
    regex.S | regex.I,
)
_CODE_START = regex.compile(
    r"^(?:import \w|from \S+ import|(?:async )?def \w+ ?\(|class \w+ ?[(:]|@\w|\w[\w, ]* = |print\()", regex.M
)
_PROSE = regex.compile(
    rf"(?:{_TRIPLE})(*SKIP)(?!)|^(?!(?:{'|'.join(keyword.kwlist)})\b)"
    rf"(?:\p{{L}}[\w'’]*+(?:,? [\p{{L}}`][^=\n]|[.:!]\s*$|: \p{{L}}+ \p{{L}})|[*`<>\p{{Lo}}-]|\d+\. )",
    regex.M | regex.S,
)
_DEFINED = regex.compile(r"^(?:async def|def|class) +(\w+)", regex.M)
_BOUND = regex.compile(r"^(?:(?:async def|def|class) +(\w+)|(\w+) *(?::[^=\n]+)?=|(?:from \S+ )?import (.+))", regex.M)
_LOCAL = regex.compile(r"\bdef (\w+)\(([^)]*)|\bfor ([\w, ()]{1,200}?) in\b|^[ \t]++([\w, ]++)=(?!=)", regex.M)
_USES_STREAMS = regex.compile(r"\b(?:input|stdin|print|stdout|open)\b")


def defined_in(code: str) -> list[str]:
    return _DEFINED.findall(code)


def _words(code: str) -> set[str]:
    return set(regex.findall(r"\w+", code))


def _blocks(reply: str) -> tuple[list[str], list[str]]:
    """The Python that is marked as such, and else what may be made of the text outside any fence."""
    fenced = [
        found["code"]
        for found in _BLOCK.finditer(reply)
        if not found["language"] or regex.fullmatch(_LANGUAGE, found["language"])
    ]
    marked = [block for block in fenced if block.strip()] or [
        found[1] or found[3] or "" for found in _TAGGED.finditer(reply)
    ]
    outside = [text for text in _BLOCK.sub("\0", reply).split("\0") if text.strip()]
    return [block for block in marked if block.strip()][-MAX_BLOCKS:], outside[:MAX_BLOCKS]


def _without_prose(text: str) -> Iterator[str]:
    """The text as it is, then from its first line of code, and then up to each line that reads as prose."""
    yield text
    if start := _CODE_START.search(text):
        yield (code := text[start.start() :])
        yield from (code[: cut.start()] for cut in list(_PROSE.finditer(code))[:MAX_CUTS])


def _helpers(blocks: list[str], chosen: int, needed: set[str]) -> tuple[list[str], list[str]]:
    """The blocks before and after the chosen one that give names which it lacks. The later version of a name wins."""

    def bound(block: str) -> set[str]:
        return _words(" ".join(map("".join, _BOUND.findall(block)))) - {"as"}

    taken, given, needed = {chosen}, bound(blocks[chosen]), needed | _words(blocks[chosen])
    given |= _words(" ".join(map(" ".join, _LOCAL.findall(blocks[chosen]))))
    for at in [*reversed(range(len(blocks)))] * 2:  # twice, since a helper may need one in its turn
        imports_all = regex.search(r"^from \S+ import \*", blocks[at], regex.M) and at < chosen
        if at not in taken and (imports_all or (bound(blocks[at]) - given) & needed):
            taken, given, needed = taken | {at}, given | bound(blocks[at]), needed | _words(blocks[at])
    return [blocks[at] for at in sorted(taken) if at < chosen], [blocks[at] for at in sorted(taken) if at > chosen]


def whole_programs(reply: str) -> list[list[str]]:
    """The ways to read a reply as a program that reads its input, each as sources to run in turn."""
    marked, outside = _blocks(reply)
    blocks = [textwrap.dedent(block) for block in marked]
    if not (using := [at for at, block in enumerate(blocks) if _USES_STREAMS.search(block)]):
        return [[code] for text in [*outside[:1], *blocks[-1:]] for code in _without_prose(text)]
    reading = [at for at in using if regex.search(r"\b(?:input\b|stdin\b|open\(0)", blocks[at])]
    chosen = (reading or using)[-1]
    before, after = _helpers(blocks, chosen, set())
    # A block that only defines the program is started by a later one.
    starts = [
        block
        for block in blocks[chosen + 1 :]
        if set(defined_in(blocks[chosen])) & _words(block) and block not in after
    ]
    starts = (
        starts[:1]
        if not regex.search(r"^(?!def |class |import |from )[\w(\[].*\(|^if __name__", blocks[chosen], regex.M)
        else []
    )
    return [[*before, *after, blocks[chosen], *starts], *([code] for code in _without_prose(blocks[chosen]))]


def definitions(reply: str, wanted: set[str], begun: str) -> list[list[str]]:
    """The ways to read a reply as code that defines some `wanted` names. The first that compiles is the answer.

    `begun` is the start of the function, if the task gave one for the reply to go on from.
    """
    marked, outside = _blocks(reply)
    for texts in (marked, outside):
        blocks = [textwrap.dedent(block) for block in texts]
        if defining := [at for at, block in enumerate(blocks) if wanted & set(defined_in(block))]:
            before, after = _helpers(blocks, defining[-1], wanted)
            code = blocks[defining[-1]]
            others = ([each] for each in _without_prose(code))
            return [[*before, code, *after], [*before, code], [code, *after], *others]
    if not (texts := marked or outside):
        return []
    if not begun:
        return [[code] for code in _without_prose(textwrap.dedent(texts[0]))]
    # A body. Its first line may have lost its indentation, and a base model may run on past its end.
    programs = []
    for body in (
        text.strip("\n") for text in [*(text for text in outside[:1] if regex.match(r"\n* {2}", text)), texts[0]]
    ):
        bodies = [body if body[:1].isspace() else f"    {body}", textwrap.indent(body, "    ")]
        bodies.append(regex.split(r"\n(?=\S)", bodies[0], maxsplit=1)[0])
        programs += [[f"{begun.rstrip()}\n{each}"] for each in bodies]
    return programs
