import asyncio
from pathlib import Path

import pytest
from pydantic import TypeAdapter

from esel import InputError
from esel.core.inputs.records import Record
from esel.models.graders import GraderConfig
from esel.models.graders.grader import Grader
from esel.models.processes import CallRaised
from tests.support.grading import grade, grader_for, verdicts

SAME = [
    ("北京大学", "北京大学。"),
    ("東京", "「東京」"),
    ("カタカナ", "ｶﾀｶﾅ"),
    ("서울", "\u1109\u1165\u110b\u116e\u11af."),
    ("12", "１２"),
    ("12", "١٢"),
    ("12", "๑๒"),
    ("12", "१२।"),
    (12.0, "12"),
    ("كتاب", "كِتَاب"),
    ("كِتَاب", "كتــاب؟"),
    ("أحمد", "\u200fاحمد"),
    ("\u095bरा", "ज\u093cरा"),
    ("น้ำ", "น้ำ\u200b"),
    ("Straße", "**STRASSE**"),
    ("New York", " new\n york. "),
    ("l'eau", "L’eau"),
    ("-5", "−5"),
    ("?", "?"),
    (["Rome", "Roma"], "¡Roma!"),
    ('["Rome", "Roma"]', "roma"),
    ("['Rome', 'Roma']", "roma"),
    ("[1, 2]", "[1, 2]"),
]
DIFFERENT = [
    ("ปู", "ปี"),
    ("ป", "ปี"),
    ("ข้าว", "ขาว"),
    ("कुल", "कल"),
    ("कल", "कला"),
    ("कल", "कलम"),
    ("かき", "かぎ"),
    ("año", "ano"),
    ("-5", "5"),
    ("5", "-5"),
    ("7", "17"),
    ("7", "7.5"),
    ("14", "3.14"),
    ("1", "1,000"),
    ("art", "party"),
    ("C#", "C"),
    ("[1, 2]", "1"),
]


@pytest.mark.parametrize("kind", ["exact", "contains"])
@pytest.mark.parametrize(
    ("gold", "reply", "verdict"), [(*p, "right") for p in SAME] + [(*p, "wrong") for p in DIFFERENT]
)
def test_text_is_compared_as_its_readers_would(kind, gold, reply, verdict):
    assert grade(kind, gold, reply) == verdict


@pytest.mark.parametrize(
    ("gold", "reply"),
    [
        ("東京", "首都は東京です。"),
        ("서울", "수도는 서울입니다."),
        ("กรุงเทพ", "เมืองหลวงคือกรุงเทพมหานคร"),
        ("القاهرة", "يسكن بالقاهرة"),
        ("दिल्ली", "राजधानी दिल्ली है।"),
        ("NASA", "それはNASAです"),
        ("1990", "1990年に"),
        ("7", "Not 17, but 7."),
        ("1995", "from 1990-1995"),
    ],
)
def test_contains_needs_no_spaces_where_a_script_has_none(gold, reply):
    assert (grade("contains", gold, reply), grade("exact", gold, reply)) == ("right", "wrong")


@pytest.mark.parametrize(
    ("reply", "verdict"),
    [
        ("<think>7 perhaps</think>9", "wrong"),
        ("7 perhaps</think>\n9", "wrong"),
        ("<think>It is 7", "unparsed"),
        ("<mm:think>7 perhaps</mm:think>9", "wrong"),
        ("<reason>7 perhaps</reason>9", "wrong"),
        ("7 perhaps</scratchpad>9", "wrong"),
        ("<analysis>It is 7", "unparsed"),
        ("7\n<reason>It is not 9</reason>", "right"),
        ("9\n<reasoning>It is not 7</reasoning>", "wrong"),
        ("<think>9</think><think>no</think>7", "right"),
        (None, "unparsed"),
    ],
)
@pytest.mark.parametrize("kind", ["exact", "contains", "numeric"])
def test_thinking_is_not_an_answer(kind, reply, verdict):
    assert grade(kind, "7", reply) == verdict


@pytest.mark.parametrize(
    ("reply", "options", "verdict"),
    [
        ("Answer: Rome\nOn reflection...\nAnswer: it is Paris.", {}, "right"),
        ("Answer: Paris\nOn reflection...\nAnswer: Rome", {}, "wrong"),
        ("Answer: Rome\nParis was my second choice.", {}, "wrong"),
        ("**Final answer:**\n\nParis", {}, "right"),
        ("**ANSWER**： Paris", {}, "right"),
        ("Paris", {}, "unparsed"),
        ("Answer:", {}, "unparsed"),
        ("Answer: Parisian", {}, "wrong"),
        ("Answer: Parisian", {"whole_words": False}, "right"),
        ("Romeではない。答え：Parisです", {"marker": "{{ marker[lang] }}"}, "right"),
    ],
)
def test_the_papers_rule_reads_the_last_answer_span(reply, options, verdict):
    assert grade("answer-span", "Paris", reply, **options) == verdict


@pytest.mark.parametrize(
    ("verdict", "replies"),
    [
        ("right", ["**C**", "$C$", "(C)", "C. Lisbon", "c", "c)", "Ｃ", r"\boxed{\text{C}}", "C) Vitamin A"]),
        ("right", ["A is tempting, but the answer is (C).", "I think C", "A good guess is C.", "Answer: C, I think"]),
        (
            "right",
            ["答えはCです。", "정답은 C입니다", "الإجابة هي C", "उत्तर: C", "คำตอบคือ C", "A. no\nB. no\nAnswer: C"],
        ),
        ("wrong", ["B", "The answer is C. No: the answer is D.", "A. Cairo"]),
        ("unparsed", ["Cairo", "C or D", "Answer: C/D", "A. x\nB. y\nC. z", "The answer is a city", "I cannot say"]),
    ],
)
def test_multiple_choice(verdict, replies):
    assert {reply: grade("multiple-choice", "C", reply) for reply in replies} == dict.fromkeys(replies, verdict)


@pytest.mark.parametrize("letter", "ABI")
@pytest.mark.parametrize("reason", ["since D is wrong", "because D is wrong", "but D is close", "which rules out D"])
def test_a_letter_that_is_also_a_word_is_read_like_any_other(letter, reason):
    assert grade("multiple-choice", letter, f"The answer is {letter} {reason}.") == "right"


@pytest.mark.parametrize(
    ("gold", "reply", "options", "verdict"),
    [
        *(
            (12, reply, {}, "right")
            for reply in ("１２", "١٢", "๑๒", "१२", "12.0", "5 + 7 = 12.", "答えは12個", "24/2")
        ),
        ("1,234.5", "$1234.50", {}, "right"),
        (1234.5, "١٬٢٣٤٫٥", {}, "right"),
        (1234.5, "1.234,5 €", {"decimal": ","}, "right"),
        (1234567, "₹12,34,567", {}, "right"),
        (12000, "1万2000円", {}, "right"),
        (350_000_000, "3억 5천만 원", {}, "right"),
        (0.75, r"\boxed{\frac{3}{4}} after 2 steps", {}, "right"),
        (0.5, "about .5", {}, "right"),
        (1e-7, "1e-7", {}, "right"),
        (-3, "It is −3.", {}, "right"),
        (3, "It is -3.", {}, "wrong"),
        (5, "pages 3-5", {}, "right"),
        (12, "#### 12 (in 2 steps)", {"marker": "####"}, "right"),
        (2**63 + 1, str(2**63), {}, "wrong"),
        (3.14, "3.1416", {}, "wrong"),
        (3.14, "3.15", {"tolerance": 0.01}, "right"),
        (1000, "1009", {"relative_tolerance": 0.01}, "right"),
        (12, "a dozen", {}, "unparsed"),
        (12, "9" * 5000, {}, "unparsed"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_numeric(gold, reply, options, verdict):
    assert grade("numeric", gold, reply, **options) == verdict


def test_regex_compares_its_last_group_or_without_gold_just_matches():
    pattern = r"<a>(.*?)</a>"
    assert grade("regex", "Lima", "<a>Quito</a> no, <a>LIMA</a>", pattern=pattern) == "right"
    assert grade("regex", "Lima", "<a>Lima</a> no, <a>Quito</a>", pattern=pattern) == "wrong"
    assert grade("regex", "Lima", "Lima", pattern=pattern) == "unparsed"
    config = TypeAdapter(GraderConfig).validate_python({"type": "regex", "pattern": pattern})
    grader = Grader(config, [Record("here", {})], {}, Path(), "grader")
    assert [asyncio.run(grader.grade(0, reply)).value for reply in ("<a></a>", "none")] == ["right", "wrong"]


@pytest.mark.parametrize(
    ("kind", "gold", "message"),
    [
        ("contains", " ", "is empty"),
        ("contains", ["ok", ""], "none empty"),
        ("contains", "[]", "none empty"),
        ("contains", {"text": ["a"]}, "must be an answer or a list"),
        ("multiple-choice", 2, "not one of the letters"),
        ("numeric", "3,5", "not one number"),
    ],
)
def test_a_gold_that_could_never_or_always_match_is_refused(kind, gold, message):
    with pytest.raises(InputError, match=f"tasks, line 1: .*{message}"):
        grade(kind, gold, "x")


@pytest.mark.parametrize(
    "reply",
    [
        "排除A和B，因为它们不是金属。所以只有选项C是正确的。",
        "A和B都不对，只有C项符合题意",
        "A and B fail, so only C is correct, unlike D",
    ],
)
def test_the_only_option_that_is_left_is_chosen(reply):
    assert grade("multiple-choice", "C", reply) == "right"


@pytest.mark.parametrize("gold", [["A", "C"], "AC", "C, A"])
def test_every_letter_must_be_chosen_under_select_all(gold):
    right = [
        "Answer: A, C",
        "B is out.\nThe answers are (C) and (A).",
        "AC",
        r"\boxed{A, C}",
        "答案：A、C",
        "A. tin\nC. zinc",
    ]
    wrong = ["Answer: A", "Answer: A, B, C", "Answer: A or C", "Answer: C. A good guess.", "None of them."]
    found = {reply: grade("multiple-choice", gold, reply, select_all=True) == "right" for reply in right + wrong}
    assert found == {reply: reply in right for reply in found}


def test_a_gold_of_several_letters_is_not_guessed_at():
    with pytest.raises(InputError, match="select_all"):
        grade("multiple-choice", ["A", "C"], "A")
    assert grade("multiple-choice", ["A", "C"], "A", select_all=False) == "right"


def test_a_pattern_that_takes_too_long_fails_as_a_function_would(monkeypatch):
    """That is the failure which a checker survives."""
    monkeypatch.setattr("esel.models.graders.builtin.REGEX_SECONDS", 0.01)
    (found,) = verdicts(grader_for({"type": "regex", "pattern": "(a|aa)+$"}, [{}]), [(0, "a" * 60 + "b")])
    assert isinstance(found, CallRaised)
    assert "too long" in str(found)
