"""The readers of numbers, letters and verdicts, on the kinds of reply that models give."""

from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from esel.core.calls import Answer
from esel.models.graders.choices import chosen_letter
from esel.models.graders.mathematics import Math
from esel.models.graders.number_answers import given_number
from esel.models.judging.prompts import CHECKING, COMPARING, read_verdict
from tests.support.grading import grade, grader_for

quickly = settings(max_examples=150, derandomize=True, deadline=None, database=None)

EXPRESSIONS = {
    r"3\frac{1}{4}": "13/4",
    r"-2\tfrac12": "-5/2",
    "2 1/3": "7/3",
    "2½": "5/2",
    r"\frac34": "3/4",
    r"\frac9{19}": "9/19",
    r"-\dfrac{1.5}{2}": "-3/4",
    r"48,\!000": "48000",
    r"1{,}200.50": "1200.5",
    r"-\$15": "-15",
    r"64\text{ m}^2": "64",
    "9.8 m/s²": "9.8",
    r"45^\circ": "45",
    r"12.5\%": "12.5",
    r"2.5\times10^{3}": "2500",
    "2.5 × 10⁻³": "0.0025",
    "2^{8}": "256",
    "2**8": "256",
    r"\sqrt[3]{-27}": "-3",
    r"\left(\frac{2}{3}\right)^2": "4/9",
    "x = 7": "7",
    "1.5 million": "1500000",
    **dict.fromkeys(["(1, 6)", "[2, 5)", r"\pm 2500", "2x", "x^2", "2x + 3", "3:45", "1/0", "9^{9^{9}}"]),
    **dict.fromkeys([r"\log 8", "3 + 4i", "101_2", r"\binom{5}{2}", r"\sqrt{-4}"]),
}


@pytest.mark.parametrize(
    "frame", [r"So we get $\boxed{%s}$ in 2 steps.", "It is %s.", "Answer: $%s$\n\nI used 2 ways."]
)
def test_an_expression_is_evaluated_or_unparsed_and_never_trimmed(frame):
    read = {text: given_number("First, 99.\n" + frame % text, ".") for text in EXPRESSIONS}
    assert read == {text: value and Fraction(value) for text, value in EXPRESSIONS.items()}


@pytest.mark.parametrize("content", ["x > 5", "5!", "2, 3", "x = 2, y = 3", r"2 \text{ or } 3", r"\text{none}"])
def test_a_box_that_is_not_one_number_is_unparsed(content):
    assert given_number(rf"7, so \boxed{{{content}}}", ".") is None


@pytest.mark.parametrize(
    ("gold", "right", "wrong"),
    [(r"\sqrt{18}", r"3\sqrt{2}", "18"), ("2", r"\sqrt{2}^2", r"3\sqrt{2}"), (r"64\pi", "64π", "64")],
)
def test_roots_and_pi_are_values(gold, right, wrong):
    assert [grade("numeric", gold, rf"\boxed{{{each}}}") for each in (right, wrong)] == ["right", "wrong"]


@pytest.mark.parametrize(
    ("reply", "number"),
    [
        ("9 x 3 = 27\n#### 27\n\nQuestion: And 2 crates?\nAnswer: 4 x 2 = 8\n#### 8", 27),
        ("**Answer: 14**\n\nThat is 14 tiles for the 2 walls.", 14),
        ("Answer: 12, which is not 14", 12),
        ("<answer>60</answer> I checked it in 2 ways.", 60),
        ("The answer is 5. No, wait: the answer is 6 after 2 days.", 6),
        ("Work.\nAnswer: 9 eggs * $2 = $18 (for 1 day)", 18),
        ("Work.\n### Final Answer\n\n18 eggs in 2 boxes", 18),
        ("Cevap: 18 (2 adımda)", 18),
        ('{"answer": "18", "confidence": 0.9}', 18),
        ("Answer: She has 3 boxes.\nSo she has 18", 18),
        ("#### 1. Add\n3 + 4 = 7\n#### 2. Double\nThat gives 14.", 14),
        ("The answer is 12 or 14.", None),
        ("Answer: 18.\n\nSo the answer is 2 less than 20.", 18),
        ("Answer:\n\n1. First 3\n2. Then 9 in all", 9),
        ("Final answer: The total is 18 eggs in 2 boxes.", 18),
        ("It is 10 000 dollars", 10000),
        ("1. 21", 1),
        ("3) 45 minutes", 3),
        ("1. Add 3 and 4.\n2. That makes 7", 7),
        ("She pays 18 (with tax).", 18),
        ("Total (18 eggs)", 18),
        ("It costs $5/hour", 5),
        ("- 18 apples", 18),
    ],
)
def test_an_announced_number_outranks_remarks(reply, number):
    assert given_number(reply, ".") == number


LETTERS = {
    "A) yanlış.\nB) doğru.\n\nDoğru cevap B şıkkıdır.": "B",
    "Cevap: **C) I ve II**": "C",
    "Bu yüzden cevap D'dir.": "D",
    "A) не подходит.\nОтвет: D": "D",
    "Ответ: С": "C",
    "А) нет\nБ) нет\nВ) да\nГ) нет\nОтвет: В": "C",
    "4. Жауап: А, гүл.": "A",
    "A) è errata.\nRisposta: B": "B",
    "A项错误，故选B。": "B",
    "A) xato.\nJavob: D) 40": "D",
    # Languages whose word for "answer" is not listed.
    "A) anghywir.\nAteb: C": "C",
    "A) okerra da.\nB) okerra da.\n\nBeraz, erantzun zuzena D da.": "D",
    "A) தவறு.\nவிடை: (B) நீர்": "B",
    "A is too slow, so the correct option is B.": "B",
    "B is the correct answer, while C is close.": "B",
    "D fails.\n\n### Final Answer\nC": "C",
    "C fails.\n<answer>B</answer>": "B",
    "B fails.\n$\\boxed{\\textbf{(C)}\\ 15}$": "C",
    "B is near.\n\\[ \\text{The answer is } (D) \\]": "D",
    "**Answer: B**\nbecause $\\boxed{F = ma}$": "B",
    '{"why": "A is odd", "answer": "C"}': "C",
    "C. Lisbon\n\nIt is not D.": "C",
    "The answer is (B).\n\nQuestion: Which is a gas?\nThe answer is (D).": "B",
    "The answer is (B).\n\nThe answer is (H).\n\nThe answer is (E).": "B",
    "The answer is (B).\n\nNow, let's summarize all the answers:\nThe answer is (H).": "B",
    "The answer is (B).\n\nNow, let's check it. No: the answer is (H).": "H",
    "Let $H$ be the event. Then P(H) = 0.5 and": None,
    "Since x = 4, that is option C.": "C",
    "It boils at 100 °C": None,
    "Cevap: A veya B": None,
}


def test_a_letter_is_read_from_the_shape_of_its_announcement():
    assert {reply: chosen_letter(reply, "ABCDEFGHIJ") for reply in LETTERS} == LETTERS


@pytest.mark.parametrize(
    ("reply", "verdict"),
    [
        ("YES\n\nThe reference is no, and the given answer is no.", "YES"),
        ("**NO**\n\nThe reference is no, but the answer is yes.", "NO"),
        ("Yes, both say that the answer is no.", "YES"),
        ("Verdict: NO. The response is yes.", "NO"),
        ("The reference is no, and the given answer is no.", None),
        ("Reference: no\nAnswer: no", None),
        ("The reference is NO, and the given answer is NO.", None),
        ("They agree, so the answer is YES.", "YES"),
        ("No, wait. They are the same.\nYES", None),
        ('{"verdict": "YES", "reason": "Both say no."}', "YES"),
        ("They differ.\nMatch: no", "NO"),
        ("No doubt they match.", None),
        ("A\n\nBoth pick an option, and the correct answer is B.", "A"),
        ("B\nOn reflection, the winner is A.", None),
        ("Answer A\nToo long.\n\nAnswer B\nRight.\n\nVerdict: B", "B"),
    ],
)
def test_a_verdict_is_never_read_as_its_opposite(reply, verdict):
    choices = COMPARING if reply.startswith(("A\n", "B\n", "Answer A")) else CHECKING
    assert read_verdict(Answer(reply), choices, ["It does."]) == verdict


@pytest.mark.parametrize(
    ("reply", "verdict"),
    [
        ("analysisOak, or maple? Maple.assistantfinalmaple", "right"),
        ("analysisIt could be maple or birch.assistantfinalbirch", "wrong"),
        ("analysisIt could be maple", "unparsed"),
        (
            "<|channel|>analysis<|message|>Oak?<|end|><|start|>assistant<|channel|>final<|message|>maple<|return|>",
            "right",
        ),
        ("<|channel|>analysis<|message|>maple", "unparsed"),
        ("◁think▷maple◁/think▷oak", "wrong"),
    ],
)
@pytest.mark.parametrize("kind", ["exact", "contains"])
def test_a_reasoning_channel_is_not_an_answer(kind, reply, verdict):
    assert grade(kind, "maple", reply) == verdict


@pytest.mark.parametrize("kind", ["exact", "contains"])
def test_articles_do_not_count_and_an_intervals_brackets_do(kind):
    pairs = [("a walrus", "walrus"), ("Copper Lantern", "The Copper Lantern."), ("[2, 5)", "$[2, 5)$."), ("A", "a")]
    assert {grade(kind, *pair) for pair in pairs} == {"right"}
    assert {grade(kind, *pair) for pair in [("[2, 5)", "(2, 5]"), ("a + b", "+ b"), ("vitamin A", "vitamin")]} == {
        "wrong"
    }


def test_a_gold_is_found_by_its_dotted_path():
    tasks = [
        {"answers": {"text": ["x"]}},
        {"answers": [{"text": "x"}]},
        {"answers": '{"text": "x"}'},
        {"answers.text": "x"},
    ]
    section = {"type": "exact", "gold": "answers.text"}
    assert len({grader_for(section, [task]).identity for task in tasks}) == 1


# Properties

READERS = [
    lambda text: given_number(text, "."),
    lambda text: given_number(text, ",", announced=True),
    lambda text: chosen_letter(text, "ABCD"),
    lambda text: read_verdict(Answer(text), CHECKING, ["x"]),
    lambda text: read_verdict(Answer(text), COMPARING, ["x", "y"]),
    Math(type="math", gold="gold").extract,
]
PIECES = [
    *"{}()[]$^_/*-+=.,:\n 019AB万²½√\\",
    *(
        r"\boxed{",
        r"\frac",
        r"\sqrt",
        r"\text{",
        r"\pi",
        "Answer: ",
        "answer is ",
        "#### ",
        "A) ",
        "YES",
        "1,000",
        "e9",
    ),
    *("\nQuestion:", "<think>", "**", "9^", "1 ", "a", ". ", "1/", "\\("),
]


@quickly
@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=3), max_size=30).map("".join))
def test_no_reply_makes_a_reader_raise(text):
    for read in READERS:
        read(text)


def test_long_and_repetitive_replies_are_read():
    """With a reader that backtracks without limit, this would run into the suite's time limit."""
    for piece in PIECES:
        for read in READERS:
            read(f"{piece * (2000 // len(piece))}x")


DECORATIONS = st.sampled_from(
    ["%s", "**%s**", "*%s*", "`%s`", "$%s$", "(%s)", r"\(%s\)", r"\boxed{%s}", r"$\text{%s}$"]
)
ANNOUNCEMENTS = st.sampled_from(
    [
        "%s",
        "%s.",
        "Answer: %s",
        "So the answer is %s.",
        "Hm.\n\n**Final answer:** %s",
        "<answer>%s</answer>",
        "答案：%s。",
    ]
)
THOUGHTS = st.sampled_from(["", " \n", "<think>Answer: 3, or D, or NO</think>\n", "analysisD or 3.assistantfinal"])


@quickly
@given(st.integers(-(10**9), 10**9), st.sampled_from(["{}", "{:,}", "{}.0"]), DECORATIONS, ANNOUNCEMENTS, THOUGHTS)
def test_a_decoration_never_changes_a_number(number, spelling, decoration, announcement, thought):
    assert grade("numeric", number, thought + announcement % (decoration % spelling.format(number))) == "right"


@quickly
@given(st.sampled_from("ABCDEFGHIJ"), DECORATIONS, ANNOUNCEMENTS, THOUGHTS)
def test_a_decoration_never_changes_a_letter(letter, decoration, announcement, thought):
    assert grade("multiple-choice", letter, thought + announcement % (decoration % letter)) == "right"


@quickly
@given(
    st.sampled_from([(each, choices) for choices in (CHECKING, COMPARING) for each in choices]),
    st.sampled_from(["%s", "**%s**", "`%s`", '"%s"', "[[%s]]", "(%s)", "%s."]),
    st.sampled_from(
        ["%s", "Verdict: %s", "I compared them.\n\n%s", "%s\n\nThe given answer is no.", "Final verdict: %s"]
    ),
    THOUGHTS,
)
def test_a_decoration_never_changes_a_verdict(case, decoration, frame, thought):
    verdict, choices = case
    assert read_verdict(Answer(thought + frame % (decoration % verdict)), choices, ["one", "two"]) == verdict
