"""Reads which option a reply chose, from the shape of the reply where its language is not known."""

import unicodedata
from itertools import pairwise

import regex

from esel.models.graders.announcements import ANSWER_WORD, COPULA, own_part

Mention = regex.Match[str]

_MARKUP = regex.compile(r"\\(?:text(?:bf|it|rm)?|math(?:rm|bf)|mbox)\s*+\{([^{}]*+)\}|\\[()\[\] ,;]|[*`$]|\p{Cf}|__")
# Letters of other alphabets that stand for the options' Latin ones, where they are not words.
_FOREIGN = regex.compile(
    r"(?<![\p{L}\d°])[АВСЕБГДΑΒΕ](?=[)\]]|[.:]?[ \t]*+$|\.\s|(?<=: ?.),| (?:нұсқа|вариант|жауа|жаво))", regex.M
)
_BY_LOOK, _BY_ORDER = str.maketrans("АВСЕБДΑΒΕ", "ABCEBDABE"), str.maketrans("АБВГДЕ", "ABCDEF")

_DRESS = r"""[\s_({\["'“«「『【<]{0,12}+"""
_ALONE = r"(?![\p{Latin}\d]|['’]\p{Latin}{1,2}\b(?<!d[ıiuü]r)|[_^]|\.\p{Latin}\.|-\p{Ll}| ?[=+] ?\S)"
_CAPITAL = rf"(?<![\p{{Latin}}\d°\\_^/~]|\p{{Latin}}[.'’]|\d )(?P<letter>[A-Z]){_ALONE}"
_ANY_CASE = rf"(?:{_CAPITAL}|(?<!\p{{L}})(?P<letter>[a-z])(?=[)\]}}<\"]|\.(?!\w)|[ \t]*+$))"
_OPTION_WORD = r"(?:(?i:option|choice|letter|opci[oó]n|opção|alternativa|вариант|la|el|a)\s|选项)"
_ADVERB = r"(?:,? ?(?i:therefore|thus|then|here|most likely|likely|probably|clearly|indeed|actually),?)?"
_ANNOUNCED = regex.compile(
    rf"(?:(?:{ANSWER_WORD}|(?i:(?:correct|right|best|final|my) (?:option|choice))|正确选项)"
    rf"(?:(?: (?:to|for) th\w+ \w+| correcta| correcte| corretta| correta| choice| option)?{_ADVERB}"
    rf"""[ "'_]{{0,4}}(?:{COPULA}{_ADVERB}[ :]{{0,3}}|[:=：—–-]|(?=\n)))"""
    r"|(?i:\bI(?:'d|'ll| would| will)? (?:choose|pick|select|go with))|(?<![不排])选择?|<answer>|^####)"
    rf"{_DRESS}(?:{_OPTION_WORD}{_DRESS}){{0,2}}(?:\\boxed\{{{_DRESS})?{_ANY_CASE}"
    rf"|\\boxed\{{{_DRESS}{_ANY_CASE}(?=\s*+[)\]}}.:])",
    regex.MULTILINE,
)
# The word for "answer", and a letter in the same clause.
_NEAR_WORD = regex.compile(
    rf"{_CAPITAL}\)? is the (?:correct|right|best) (?:answer|option|choice)"
    rf"|(?:只有|仅有?|唯有)(?:选项)? ?[(]?{_CAPITAL}(?=[^。,\n不错A-Z]{{0,12}}?(?:正确|符合|成立|对的|满足))"
    rf"|(?i:\bonly (?:option |choice )?)\(?{_CAPITAL}\)? is (?:correct|right|true)"
    rf"|{ANSWER_WORD}(?! (?:choices?|options?)\b)[^\n.,;]{{0,60}}?{_CAPITAL}"
)
# A short label in any language, a colon and a letter.
_LABELLED = regex.compile(rf"(?<=\p{{L}}\p{{M}}? ?)[:：]{_DRESS}{_CAPITAL}(?=[)\]}}.]|[ \t]*+$)", regex.MULTILINE)
_ITEM = regex.compile(
    rf"""^[ \t\-•#>]*+{_DRESS}(?P<letter>[A-Za-z])(?=[.:)\]}}」』】,、。](?![\p{{Latin}}]\.)|[^\w\n]*+$| [-–—] )""",
    regex.M,
)
_MENTIONED = regex.compile(_CAPITAL)
_MARKED = regex.compile(rf"(?<![\w}}]\(|\d.{{0,3}}){_CAPITAL}(?=[).]|$)", regex.MULTILINE)
# The pronoun and the article, unless the next word is one that can follow only a letter.
_AFTER_LETTER = "is|seems|because|since|but|which|whereas|although"
_WORD = regex.compile(rf"I (?!(?:{_AFTER_LETTER})\b)[a-z]|A (?!(?:{_AFTER_LETTER}|and|or|as|for)\b)[a-z]")
_IN_SENTENCE, _IN_SENTENCE_OR_LABEL = regex.compile(r"(?<=\p{Ll} )"), regex.compile(r"(?<=[\p{Ll}:] )")
_ENGLISH = regex.compile(r"(?i)\b(?:the|is|of|that|this|answer)\b")
_HEDGE = regex.compile(
    rf"[ )]*+(?:/|,|&|、|或|和|(?:, )?(?:or|and|veya|ve|və|va|oder|und|ou|et|или|и)\b){_DRESS}(?P<letter>[A-Z]){_ALONE}"
)
_REJECTED = regex.compile(
    r"(?<=(?i:\bnot|n't|\bthan|rules? out|\bunlike|\bincorrect answer(?: is|:)|\bwrong answer(?: is|:))"
    r"(?: be)?(?: option)? \(?)[A-Z]|[A-Z]\)? (?:is (?:not|wrong|incorrect)|fails)\b"
)
_NOTHING = regex.compile(r"\W*+(?:The )?")
_SENTENCE_END = regex.compile(r"(?r)\n|(?<=[^\sA-Z\d][.!?]) (?=\p{Lu}(?![).]))|。")


def chosen_letter(reply: str, letters: str) -> str | None:
    """The last announced letter; else that of a label, of the opening or of the conclusion; else the only one.

    None if there is no such letter, or the reply offers several ("A or B").
    """
    text = _plain(reply)
    is_english = _ENGLISH.search(text)

    def is_option(mention: Mention) -> bool:
        at = mention.start("letter")
        # The article needs a sentence to begin, and after a colon an English one.
        no_article = text[at] == "A" and (_IN_SENTENCE if is_english else _IN_SENTENCE_OR_LABEL).match(text, at)
        is_word = _WORD.match(text, at) and not no_article
        return mention["letter"].upper() in letters and not is_word and not _REJECTED.match(text, at)

    def found(pattern: regex.Pattern[str]) -> list[Mention]:
        return list(filter(is_option, pattern.finditer(text)))

    # Among equations, a bare capital is a variable or a unit.
    mentions = found(_MARKED if is_english and "=" in text else _MENTIONED)
    chosen = _last_reasoned(text, found(_ANNOUNCED)) or _by_shape(
        text, found(_ITEM), found(_NEAR_WORD), found(_LABELLED), mentions
    )
    if not chosen:
        return None
    other = _HEDGE.match(text, chosen[-1].end("letter"))
    if other and is_option(other) and other["letter"] != chosen[-1]["letter"]:
        return None
    return chosen[-1]["letter"].upper()


def chosen_letters(reply: str, letters: str) -> str | None:
    """Where several may be chosen: the last list of letters that is announced, or else that ends or opens the reply."""
    text, letter = _plain(reply), f"[{letters}]"
    between = r"(?:[ ,;&/+、和与及()\[\]'\"]|\b(?:and|und|et|y|и)\b)"
    listed = (
        rf"(?<![\p{{Latin}}\d])(?P<listed>{letter}(?:{between}*+{letter}(?![\p{{Ll}}&&\p{{Latin}}]))*)"
        r"(?![\p{Latin}\d]| or\b)"
    )
    label = rf"""(?:{ANSWER_WORD}|(?i:correct (?:option|choice)s?)|正确选项|故选)["' ]*+(?:{COPULA}|are|[:=])?+:?"""
    for pattern in (
        rf"(?:{label}|<answer>|\\boxed){_DRESS}(?:(?i:options?) )?{listed}",
        rf"{listed}\W*+\Z|\A\W*+{listed}[^\w\n]*+\n",
    ):
        found = [
            each for each in regex.finditer(pattern, text, regex.V1) if not _WORD.match(text, each.start("listed"))
        ]
        if found and not regex.search(r"\bor \(?$", text[: found[-1].start("listed")]):
            return "".join(sorted(set(regex.findall(letter, found[-1]["listed"]))))
    # One on each line, with its text.
    items = "".join(item["letter"] for item in _ITEM.finditer(text) if item["letter"] in letters)
    return "".join(sorted(set(items))) or chosen_letter(reply, letters)


def _plain(reply: str) -> str:
    text = _MARKUP.sub(lambda markup: markup[1] or "", unicodedata.normalize("NFKC", own_part(reply))).strip()
    foreign = set(_FOREIGN.findall(text))
    alphabet = _BY_ORDER if "Г" in foreign or {"Б", "В"} <= foreign else _BY_LOOK
    return _FOREIGN.sub(lambda letter: letter[0].translate(alphabet), text)


def _last_reasoned(text: str, announced: list[Mention]) -> list[Mention]:
    """The last, unless it is in a series with nothing between, as when a model goes on to repeat its examples."""
    at = len(announced) - 1
    while at > 0 and _NOTHING.fullmatch(text, announced[at - 1].end(), announced[at].start()):
        at -= 1
    return announced[at : at + 1] if len(announced) - at > 2 else announced[-1:]


def _by_shape(
    text: str, items: list[Mention], near_word: list[Mention], labelled: list[Mention], mentions: list[Mention]
) -> list[Mention]:
    """`items` are the letters that open a line."""
    listed = _listed(items)
    near_word, labelled, mentions, items = (
        [each for each in found if each.start("letter") not in listed]
        for found in (near_word, labelled, mentions, items)
    )
    if stated := near_word or labelled:
        return stated[-1:]
    ending = _SENTENCE_END.search(text, 0, len(text.rstrip("。")))
    closing = _agreed([each for each in mentions if each.start() >= (ending.end() if ending else 0)])
    if items and items[0].start() == 0:
        concludes = closing and "\n" in text and not regex.search(r"\p{L}", text[closing[-1].end() :])
        return closing if concludes else items[:1]
    return closing or _agreed(items) or ([] if listed else _agreed(mentions))


def _listed(items: list[Mention]) -> set[int]:
    """The places of the letters that go through the options in order, and so choose none."""
    places = set()
    for item, following in pairwise(items):
        if ord(following["letter"]) == ord(item["letter"]) + 1:
            places |= {item.start("letter"), following.start("letter")}
    return places


def _agreed(mentions: list[Mention]) -> list[Mention]:
    return mentions[-1:] if len({mention["letter"] for mention in mentions}) == 1 else []
