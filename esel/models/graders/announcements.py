"""Finds where a reply announces its answer: in a box, in tags, or after the word for "answer"."""

from typing import NamedTuple

import regex

MAX_ANNOUNCEMENTS = 20  # the last ones

# The stem of the word, which may take a suffix. The letter reader also knows an announcement by its shape alone.
_SPACED = (
    "answer|respuesta|resposta|réponse|risposta|antwort|antwoord|odpowied|odpověď|răspuns|válasz|vastaus|svar"
    "|odgovor|ответ|відповід|отговор|απάντηση|cevap|cevab|yanıt|cavab|javob|juwap|juwab|jawap|jauap|jawab"
    "|жауап|жауаб|жавоб|җавап|джевап|đáp án|jibu|sagot"
)
_UNSPACED = "答案|答え|正解|回答|정답|답|الإجابة|الجواب|جاۋاب|جواب|پاسخ|תשובה|उत्तर|উত্তর|คำตอบ|คําตอบ"
ANSWER_WORD = rf"(?:(?<!\p{{L}})(?i:{_SPACED})\p{{L}}{{0,4}}+(?!\p{{L}})|{_UNSPACED})"
COPULA = (
    r"(?:(?i:is|(?:would|must|should|will) be|es|est|ist|é|è|adalah|là)(?!\p{L})"
    r"|应该是|[はは是为為은]|(?:الصحيحة? )?(?:هي|هو)|है|คือ)"
)

_BOX_START = regex.compile(r"\\(?:boxed|fbox)\s*+\{")
_BRACE = regex.compile(r"\\.|[{}]")
_LABEL = regex.compile(
    rf"""(?P<label><answer>|^[ \t]*+####(?!#)(?![ \t]*+\d++[.):][ \t]++\S)(?=[ \t*$\\(]*+[-−+.\p{{Sc}}]*+\d)"""
    rf"""|{ANSWER_WORD}[*_"'}} ]{{0,4}}[:：]|^[ #*]*+(?i:final )?{ANSWER_WORD}[* ]*+$)"""
    rf"|(?:{ANSWER_WORD}|correct option)[*_ ]{{0,4}}{COPULA}[*_ ]{{0,4}}[:：]?",
    regex.MULTILINE,
)
_STATEMENT = regex.compile(r"(?:[\s*_:}]|\\\[(?=\s)|\$\$(?=\s))*+([^\n]{0,2000})")
_NO_WORDS = regex.compile(r"\W{0,9}")
_NEXT_QUESTION = regex.compile(
    r"\n[ \t*#\[]*+(?:(?:Question|Q|Problem)[*\]]*+:"
    r"|Now,? [^\n.]{0,60}?(?:\banswers\b|\bquestions\b|(?:next|another|second|last) (?:question|problem)|总结|以上))"
)


class Announcement(NamedTuple):
    start: int
    text: str  # the rest of the line, or the next line
    labelled: bool  # by a heading, a tag or a colon, and not within a sentence
    heads_working: bool  # it opens a reply of several lines, as "Answer:" may


def announcements(reply: str) -> list[Announcement]:
    found = []
    for label in list(_LABEL.finditer(reply))[-MAX_ANNOUNCEMENTS:]:
        statement = _STATEMENT.match(reply, label.end())
        assert statement
        heads_working = bool(_NO_WORDS.fullmatch(reply, 0, label.start())) and "\n" in reply.strip()
        text = statement[1].partition("</answer>")[0]
        found.append(Announcement(label.start(), text, bool(label["label"]), heads_working))
    return found


def boxes(reply: str) -> list[tuple[int, int, str]]:
    """The start, the end and the content of each box that closes and is not empty."""
    starts = {box.end() - 1: box.start() for box in _BOX_START.finditer(reply)}
    found: list[tuple[int, int, str]] = []
    opened = []
    for brace in _BRACE.finditer(reply, min(starts, default=len(reply))):
        if brace[0] == "{":
            opened.append(brace.start())
        elif brace[0] == "}" and opened and (at := opened.pop()) in starts:
            if found and found[-1][0] > at:  # a box around a box
                continue
            if content := reply[at + 1 : brace.start()].strip():
                found.append((starts[at], brace.end(), content))
    return found


def own_part(reply: str) -> str:
    """Without what a model added on other questions after it had answered, as happens with examples in a prompt."""
    if _NEXT_QUESTION.search(reply):
        answered = [found.end() for pattern in (_LABEL, _BOX_START) if (found := pattern.search(reply))]
        if answered and (question := _NEXT_QUESTION.search(reply, min(answered))):
            return reply[: question.start()]
    return reply
