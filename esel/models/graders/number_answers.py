"""Reads which number a reply gives as its answer."""

from fractions import Fraction

import regex

from esel.models.graders.announcements import announcements, boxes, own_part
from esel.models.graders.numbers import Quantity, plain, quantities

TAIL_CHARACTERS = 5000  # of a reply that announces nothing, the end is enough

_NOT_EQUAL = regex.compile(r"[<>≤≥≠]|(?<=\d)!|\|")
_HEDGE = regex.compile(r"[ ,]*+(?:or|to|[-–]|或者?|или|oder|ou)[ ]*+")
_BEFORE_NUMBER = regex.compile(
    r"(?i)[^\p{L}\d]*+(?:(?:about|approximately|around|exactly|\p{L}\w* *+[=≈])[^\p{L}\d]*+)?"
)
_REMARK = regex.compile(r"[.;!。](?:\s|$)|,\s|\s\((?=[^()]*\p{L}{2})|\s(?:because|since|which|as)\s")
_EQUATED = regex.compile(r"(?<=(?:\bis|\bare|\bbe|\bequals|=) *)")
_COMPARING = regex.compile(r" ++(?:less|more|fewer|greater|smaller) than ")
_OPTION = regex.compile(r"^[ *(]*+(\d{1,2})[.)][* ]++(?=[^\s=+*/])", regex.MULTILINE)


def one_number(text: str, decimal: str) -> Fraction | None:
    """The value of a box or of a key. It may have a unit, and may be the right side of an equation."""
    exact, _, rounded = plain(text).partition("≈")
    for side in (exact.rpartition("=")[2], rounded):
        if found := quantities(side, decimal):
            several = len(found) > 1 or regex.search(r"\d[^=]*+(?<=(?:,|\bor|\band)\s*\w+\s*)=", exact)
            return None if several or _NOT_EQUAL.search(side) else found[0].value
    return None


def given_number(reply: str, decimal: str, *, announced: bool = False) -> Fraction | None:
    """The boxed or announced number, or else the last. With `announced`, the reply is what followed a marker."""
    reply = own_part(reply)
    boxed = boxes(reply)
    for start, text, labelled, heads_working in reversed(announcements(reply)):
        if boxed and (start < boxed[-1][1] or not labelled):
            continue
        if heads_working and _OPTION.match(text) and len(_OPTION.findall(reply)) > 1:  # the first of its steps
            continue
        if stated := _stated(plain(text), decimal, in_prose=labelled and not heads_working, worked=not heads_working):
            return stated.value
    if boxed:
        return one_number(boxed[-1][2], decimal)
    if (option := _OPTION.match(reply)) and "=" not in reply and not _OPTION.search(reply, option.end()):
        return Fraction(int(option[1]))  # "2. Lisbon" names an option by its number
    for line in reversed(reply[-TAIL_CHARACTERS:].splitlines()):
        if found := quantities(text := plain(line), decimal):
            if announced and (stated := _stated(text, decimal, in_prose=False, worked=True)):
                return stated.value
            return found[0 if announced and "=" not in text else -1].value
    return None


def _stated(line: str, decimal: str, *, in_prose: bool, worked: bool) -> Quantity | None:
    """The number that a line opens with, or that its first clause works out. If `in_prose`, failing that its last."""
    if not (found := quantities(line, decimal)):
        return None
    first = found[0]
    if not _BEFORE_NUMBER.fullmatch(line, 0, first.start):
        return ([each for each in found if _EQUATED.match(line, each.start)] or found)[-1] if in_prose else None
    if _COMPARING.match(line, first.end):
        return None
    remark = _REMARK.search(line, first.end)
    if (equals := line.rfind("=", first.end, remark.start() if remark else len(line))) >= 0:
        return next((each for each in found if each.start > equals), first) if worked else None
    if len(found) > 1 and _HEDGE.fullmatch(line, first.end, found[1].start):
        return first._replace(value=None)
    return first


def key_of(solution: str) -> str:
    """The answer in a worked solution: after "####" as in GSM8K, or in a box as in MATH."""
    if "####" not in solution and (boxed := boxes(solution)):
        return boxed[-1][2]
    return solution.rpartition("####")[2].strip()
