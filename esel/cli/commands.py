"""The commands: their flags, and what they print."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import esel
from esel.cli.flags import (
    GUARANTEE,
    PAPER,
    POLICY,
    POOL,
    READING,
    SEARCHING,
    SEED,
    SELECTING,
    Address,
    BudgetFlag,
    Data,
    DryRun,
    FeedbackFlag,
    JsonFlag,
    PlannedGpus,
    check_planned_gpus,
    given,
    with_flags,
)
from esel.cli.output import reporting, show
from esel.core.errors import plural

RunFolder = Annotated[Path | None, Option(metavar="DIR", help="The run folder. [default: runs/NAME beside the config]")]
LiveBudget = Annotated[
    str | None,
    Option(
        metavar="B",
        help="The most that the folder may spend: calls (5000), a share of all of them (10%), dollars ('$20', in "
        "quotes) or time (30min).",
    ),
]


def run(
    config: Annotated[Path, Argument(help="The YAML file that names the tasks, models and prompts.")],
    out: RunFolder = None,
    address: Address = None,
    budget: LiveBudget = None,
    schedule: Annotated[
        str | None,
        Option(metavar="HOW", help="Wait for each batch of replies (rounds), or do not (async, the default)."),
    ] = None,
    tolerance: Annotated[
        str | None, Option(metavar="T", help="Stop once sure to be within this share of the best, such as 0.01.")
    ] = None,
    objective: Annotated[
        str | None, Option(metavar="WHAT", help="What to choose for: coverage, or a policy's accuracy or cost.")
    ] = None,
    dry_run: DryRun = False,
    gpus: PlannedGpus = None,
    as_json: JsonFlag = False,
) -> None:
    """Choose a policy or a committee by calling the models. Run it again to resume."""
    settings = {"budget": budget, "schedule": schedule, "tolerance": tolerance, "objective": objective}
    if dry_run:
        with reporting(as_json):
            plan = esel.dry_run(config, out=out, address=address, gpus=gpus, **settings)
        show(plan, as_json)
        return
    with reporting(as_json):
        from esel.api.run import run_folder

        check_planned_gpus(gpus, dry_run)
        result = esel.run(config, out=out, address=address, **settings)
    show_saved(result, run_folder(config, out), as_json)


def show_saved(result: "esel.Result", folder: Path | None, as_json: bool) -> None:
    """Show a result, and say where it is saved if it has a folder."""
    from esel.report.page import page_path

    show(result, as_json)
    if folder and not as_json:
        file, page = folder / f"{result.file_stem}.json", page_path(folder, result)
        print(f"The result is in {file}" + (f", with a report in {page}" if page.exists() else ""))
        if result.file_stem == "challenge":
            print(f"{folder / 'result.json'} is as it was, so esel serve still serves the previous choice.")
        if result.file_stem == "result" and result.switch and (previous := folder / "previous.json").exists():
            print(f"The previous choice is in {previous}, which esel serve also takes.")


@with_flags(SELECTING, SEED, POOL, POLICY, READING, GUARANTEE, PAPER)
def select(
    data: Data,
    k: Annotated[
        str, Option("-k", metavar="K", help="The committee's size; with --tolerance, also a range such as 1-5.")
    ],
    feedback: FeedbackFlag = None,
    budget: BudgetFlag = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write result.json and a report here.")] = None,
    as_json: JsonFlag = False,
    **flags: Any,
) -> None:
    """Choose a policy or a committee from a table or from evaluation logs."""
    with reporting(as_json):
        from esel.cli import recorded

        table = recorded.read(data, given(flags, READING), given(flags, POOL), feedback)
        settings = given(flags, SELECTING, SEED, POOL, POLICY, GUARANTEE, PAPER)
        result = recorded.select(table, {"k": k, "budget": budget, **settings}, feedback, out)
    show_saved(result, out, as_json)


@with_flags(SEARCHING, POOL, READING)
def opt(
    data: Data,
    k: Annotated[str, Option("-k", metavar="K", help="The committee's size, or a range such as 1-7.")],
    feedback: FeedbackFlag = None,
    address: Address = None,
    as_json: JsonFlag = False,
    **flags: Any,
) -> None:
    """Find the provably best committee of recorded results."""
    with reporting(as_json):
        from esel.cli import recorded

        table = recorded.read(data, given(flags, READING), given(flags, POOL), feedback)
        best = recorded.optimum(
            table, {"k": k, "feedback": feedback, "address": address, **given(flags, SEARCHING, POOL)}
        )
    show(best, as_json)


@with_flags(SEED, READING, GUARANTEE)
def audit(
    data: Annotated[list[Path], Argument(help="Files or folders of results, or one YAML config for a live audit.")],
    committee: Annotated[list[str], Option(metavar="NAME,NAME", help="A committee; repeat the flag for several.")],
    method: Annotated[str, Option(metavar="M", help="How to sample: fixed, or adaptive, which costs more.")] = "fixed",
    feedback: FeedbackFlag = None,
    budget: BudgetFlag = None,
    out: RunFolder = None,
    address: Address = None,
    as_json: JsonFlag = False,
    **flags: Any,
) -> None:
    """Measure a committee that you propose, or find the best of several."""
    with reporting(as_json):
        from esel.cli import recorded

        values = {"method": method, **given(flags, SEED, GUARANTEE), **({} if budget is None else {"budget": budget})}
        live = data[0].suffix.lower() in (".yaml", ".yml")
        only_live = [] if address is None else ["address"]
        if stray := [*given(flags, READING)] if live else only_live:
            where = "recorded results" if live else "a config"
            raise esel.InputError(f"--{stray[0].replace('_', '-')}: this is only for an audit of {where}.")
        if live:
            from esel.api.run import run_folder

            out = run_folder(data[0], out)
            result = recorded.audit_live(data, committee, values, feedback, out, address)
        else:
            result = recorded.audit(
                recorded.read(data, given(flags, READING), None, feedback), committee, values, feedback, out
            )
    show_saved(result, out, as_json)


@with_flags(READING)
def convert(
    data: Data,
    out: Annotated[Path, Option(metavar="FILE", help="The .parquet, .csv or .jsonl file to write.")],
    as_json: JsonFlag = False,
    **flags: Any,
) -> None:
    """Write recorded results as one long table."""
    with reporting(as_json):
        from esel.cli import recorded

        written = recorded.convert(data, given(flags, READING), out)
    rows, candidates, tasks = (plural(written[f"{noun}s"], noun) for noun in ("row", "candidate", "task"))
    summary = f"Wrote {rows} ({candidates} x {tasks}, {written['missing']:,} missing) to {out}"
    print(json.dumps(written) if as_json else summary)
