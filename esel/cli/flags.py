"""The flags that commands share. Their values are checked by the same schemas as the config's."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

from esel.core.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])


def text_flag(metavar: str, text: str) -> Any:
    return Annotated[str | None, Option(metavar=metavar, help=text)]


def _switch(name: str, text: str) -> Any:
    return Annotated[bool, Option(name, help=text)]


def _names(text: str) -> Any:
    return Annotated[list[str] | None, Option(metavar="NAME,NAME", help=text)]


Data = Annotated[
    list[Path],
    Argument(
        help="Files or folders: tables of results, battles, or the logs of Inspect AI, lm-evaluation-harness, HELM, "
        "promptfoo, SWE-bench and the others in docs/tables.md."
    ),
]
JsonFlag = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]
PlannedGpus = Annotated[int | None, Option("--gpus", metavar="N", help="With --dry-run, plan for this many GPUs.")]
DryRun = Annotated[bool, Option("--dry-run", help="Show what it would do and could cost, and spend nothing.")]
Address = Annotated[str | None, Option(metavar="RAY", help="Join this Ray cluster (HOST:PORT or auto).")]
BudgetFlag = Annotated[
    str | None, Option(metavar="B", help="Cap the queries: a count (5000), or a share of all of them (10%).")
]
FeedbackFlag = Annotated[
    str | None,
    Option(
        metavar="F",
        help="How to read the scores: binary (right or wrong), pairwise (which is better) or score (partial credit). "
        "[default: binary for a table of 0 and 1]",
    ),
]

READING = {
    "candidate_column": text_flag("NAME", "The column with the candidates. Several, with commas, are joined by /."),
    "task_column": text_flag("NAME", "The column with the tasks. Several are joined in the same way."),
    "score_column": text_flag("NAME", "The column with the scores."),
    "group_column": text_flag("NAME", "The column with each task's group."),
    "cluster_column": text_flag("NAME", "The column that marks the tasks that are versions of one question."),
    "cost_column": text_flag("NAME", "The column with what each answer cost."),
    "answer_column": text_flag("NAME", "The column with the answer that each candidate gave."),
    "seconds_column": text_flag("NAME", "The column with the seconds that each answer took."),
    "weight_column": text_flag("NAME", "The column with how much each task counts."),
    "signal_column": text_flag("NAME", "The column with a checker's verdict or a confidence; higher is surer."),
    "signal_cost_column": text_flag("NAME", "The column with what reading that signal cost."),
    "text_column": text_flag("NAME", "The column with each task's text, in the table or else in the file of --tasks."),
    "tasks": text_flag("FILE", "A file with each task's id and text, by which a policy may route requests."),
    "encoding": text_flag("NAME", "The encoding of text files, such as cp1252. [default: UTF-8 or UTF-16]"),
    "sheet": text_flag("NAME", "The sheet of an xlsx file."),
    "decimal": text_flag("MARK", "The decimal mark (. or ,), if the scores do not make it clear."),
    "transpose": _switch("--transpose", "Swap candidates and tasks."),
    "rows": text_flag("WHAT", "What the rows of a wide table are: candidates or tasks."),
    "lower_is_better": _switch("--lower-is-better", "Take a lower score as better, as for times, losses and ranks."),
    "higher_is_better": _switch("--higher-is-better", "Take a higher score as better, whatever its column is called."),
    "trials": text_flag(
        "HOW", "Count each repeated trial as a call (each), or average them (mean). [default: each for right or wrong]"
    ),
    "merge_runs": _switch("--merge-runs", "Take repeated runs of one model as trials of one candidate."),
    "threshold": text_flag("X", "Count a score as right if it is at least as good as this, and otherwise as wrong."),
    "missing": text_flag(
        "WHAT", "How to treat missing results: unknown (default), miss, drop-tasks or drop-candidates."
    ),
    "metric": text_flag(
        "NAME",
        "The metric or scorer to take from a log. If you list several, each benchmark uses the first that it has.",
    ),
    "filter": text_flag("NAME", "The lm-evaluation-harness filter or HELM split to take. You may list several."),
    "against": text_flag("NAME", "Score battles as 1 for beating or tying this rival."),
    "paper_filter": _switch("--paper-filter", "Filter LiveBench's judgments as the paper does."),
}
POOL = {
    "include": _names("Members that must stay; they count toward k."),
    "exclude": _names("Candidates to leave out, as members and as rivals."),
    "max_cost": text_flag("X", "A limit on the sum of the members' mean costs; for a policy, on a task's mean cost."),
}
SEED = {"seed": text_flag("S", "The random seed, which also picks the held-out tasks. [default: 0]")}
SELECTING = {
    "objective": text_flag("WHAT", "What to choose for: coverage (default), or a policy's accuracy or cost."),
    "tolerance": text_flag(
        "T",
        "Stop once no committee can be better by more than this share, such as 0.01. With --objective cost, how far "
        "a policy may be behind the baseline.",
    ),
    "cost": Annotated[
        list[str] | None,
        Option(metavar="NAME=DOLLARS", help="What one call to a candidate costs; repeat the flag for each."),
    ],
    "holdout": text_flag("H", "The share of tasks kept from the choice, to measure it on. [default: 0.25]"),
    "schedule": text_flag("HOW", "Either rounds or async. On recorded results, both give the same."),
    "max_rounds": text_flag("N", "Cap the rounds, each of which is one batch of queries."),
}
POLICY = {
    "baseline": text_flag("NAME", "What you run today, to measure a policy against. [default: the best single one]"),
    "max_latency": text_flag("TIME", "What 95% of a policy's requests must stay within, such as 3s."),
    "volume": text_flag("N", "Your requests a month, to show what a policy saves on them."),
    "negative_weights": text_flag("true|false", "Whether a vote may count against a member's answer. [default: false]"),
}
GUARANTEE = {
    "epsilon": text_flag("E", "The error that an audit, or a method's guarantee, allows, such as 0.05."),
    "delta": text_flag("D", "The chance that a guarantee or a certificate is wrong. [default: 0.1]"),
}
PAPER = {
    "method": text_flag(
        "M",
        "The algorithm that decides what to ask: see docs/methods.md. [default: budgeted with a budget or a "
        "tolerance, and otherwise erm, which asks everything]",
    ),
    "reads": text_flag("Q", "Cap how often outcomes are read, repeats included (the paper's Q)."),
    "constants": text_flag(
        "WHICH", "The constants of the paper's methods: those of its experiments (default) or its theorem."
    ),
    "max_rounds_per_step": text_flag("N", "Cap the tasks that adaptive methods draw to choose one member."),
    "minimax_rounds": text_flag("R", "How many rounds the minimax method plays."),
    "rival_weights": text_flag("NAME=W,...", "The rivals' weights for weighted-greedy. [default: equal]"),
}
SEARCHING = {
    "method": text_flag("M", "How to search: auto (default), branch-and-bound, exhaustive or milp."),
    "workers": text_flag("N", "Use this many Ray actors."),
    "checkpoint": text_flag("DIR", "Save progress here, and resume from it."),
    "time_limit": text_flag("SECONDS", "Stop after this long, with the best committee found and a proven bound."),
    "top": text_flag("N", "Score every committee, and list the best N. [default with exhaustive: 10]"),
}


def _list_under(title: str, flags: dict[str, Any]) -> None:
    """Give these flags a section of their own in `--help`."""
    for kind in flags.values():
        kind.__metadata__[0].rich_help_panel = title


_list_under("For a policy", POLICY)
_list_under("Reading the files", READING)
_list_under("The paper's settings", GUARANTEE | PAPER)


def with_flags(*groups: dict[str, Any]) -> Callable[[F], F]:
    """Have Typer offer these flags, and pass them to the command's `**flags`."""

    def extend(command: F) -> F:
        signature = inspect.signature(command)
        own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        extra = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                annotation=kind,
                default=False if kind.__origin__ is bool else None,
            )
            for group in groups
            for name, kind in group.items()
        ]
        command.__signature__ = signature.replace(parameters=own + extra)  # type: ignore[attr-defined]
        command.__annotations__ |= {each.name: each.annotation for each in extra}
        return command

    return extend


def given(flags: dict[str, Any], *groups: dict[str, Any]) -> dict[str, Any]:
    """The flags of these groups that were set."""
    return {name: flags[name] for group in groups for name in group if flags[name] not in (None, False)}


def check_planned_gpus(gpus: int | None, dry_run: bool) -> None:
    if gpus is not None and not dry_run:
        raise InputError("--gpus goes with --dry-run. A run uses the GPUs that Ray finds.")
