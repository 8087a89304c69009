"""The names that people give their columns."""

import re
from typing import Literal

from esel.core.inputs.words import squeezed

# Within a role, a name in an earlier group outranks one in a later. Two from one group are ambiguous.
ROLES = {
    "candidate": (
        "candidate candidate_id candidate_name",
        "model model_name model_id system system_name system_id agent agent_name llm expert solver algorithm "
        "subject_id models candidates systems",
    ),
    "task": (
        "task_id question_id instance_id item_id sample_id example_id problem_id prompt_id query_id doc_id qid",
        "task task_name",
        "id",
        "question instance item sample example problem query tasks questions",
    ),
    "score": (
        "score",
        "correct is_correct solved resolved passed pass success accuracy acc reward rating grade result outcome "
        "value exact_match",
    ),
    "group": ("group", "category subject lang language subset"),
    "trial": ("trial trial_id trial_index epoch repeat repetition attempt",),
    "cluster": ("cluster",),
    "weight": ("weight task_weight sample_weight weights",),
    "cost": ("cost", "cost_usd total_cost total_cost_usd usd_cost cost_dollars", "usd dollars spend response_cost"),
    "input_tokens": ("input_tokens prompt_tokens input_token_count tokens_in usage.input_tokens usage.prompt_tokens",),
    "output_tokens": (
        "output_tokens completion_tokens output_token_count tokens_out usage.output_tokens usage.completion_tokens",
    ),
    "answer": ("prediction pred predicted_answer extracted_answer model_answer", "answer"),
    "seconds": ("seconds",),
    "signal": ("signal", "checked", "confidence", "logprob logprobs"),
    "signal_cost": ("signal_cost check_cost",),
    "remark": ("remark remarks note notes comment comments description",),
}
# What else a wide table tells of the task in a row, or of the candidate. No candidate or task has such a name.
ABOUT = {
    "task": "difficulty level gold gold_answer correct_answer answer_key label target reference ground_truth expected "
    "solution choices options split source dataset benchmark topic type tags year date length index prompt input text "
    "question_text context title",
    "candidate": "params parameters size license organization provider family release_date context_length price",
}
_WORD = r"(?<![a-z])(?:{})(?![a-z])"
_LOWER = re.compile(
    _WORD.format(
        r"err(or(s|ed)?)?|loss(es)?|mistakes?|fail\w*|wrong|incorrect|un(solved|resolved|safe)|invalid|not|miss(es|ed)?"
        r"|rank(ing)?|latency|(run)?time(outs?)?|duration|seconds|ms|cost|price|regret|penalty|distance|perplexity|ppl|nll"
        r"|wer|cer|ter|r?mse|map?e|brier|hallucinat\w*|toxic\w*|harm\w*|violations?|refus\w*|risk"
    )
)
_HIGHER = re.compile(
    _WORD.format(
        r"scores?|correct(ness)?|right|acc(uracy)?|(re)?solved|pass(ed|es)?|success\w*|reward|rating|grade|quality|ok"
        r"|wins?|won|match(es)?|em|f1|precision|recall|bleu|rouge\w*|chrf|meteor|bertscore|auc|ndcg|mrr|similarity|points"
    )
)
_RANKS = {
    squeezed(name): (role, rank)
    for role, groups in ROLES.items()
    for rank, group in enumerate(groups)
    for name in group.split()
}


def role_and_rank(name: str) -> tuple[str | None, int]:
    """Case, spacing and a trailing unit do not matter: "Question ID", "questionId" and "Score (%)" all count."""
    return _RANKS.get(squeezed(without_unit(name)), (None, 0))


def is_about(name: str, subject: str) -> bool:
    """Whether a wide table's column describes each row's task or candidate, and so holds no scores."""
    roles = ("remark", subject, *(("answer", "group", "cost", "seconds") if subject == "task" else ()))
    return role_of(name) in roles or squeezed(without_unit(name)) in map(squeezed, ABOUT[subject].split())


def direction_of(name: str) -> Literal["higher", "lower"] | None:
    """Which is better, as far as the words in a score's name tell."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    return "lower" if _LOWER.search(words) else "higher" if role_of(name) == "score" or _HIGHER.search(words) else None


def without_unit(name: str) -> str:
    return re.sub(r"[(\[].*[)\]]\s*$", "", name)


def role_of(name: str) -> str | None:
    return role_and_rank(name)[0]
