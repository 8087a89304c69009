"""A dry run, for people."""

from esel.core.budget import in_dollars, in_time
from esel.core.errors import joined, plural
from esel.live.display import describe_method
from esel.live.dry_run import Forecast, Priced
from esel.report.terminal.printing import say, table

MAX_CANDIDATES, MAX_CHARACTERS = 60, 1500
RETRIES = ", plus any retries that are billed"


def print_forecast(plan: Forecast) -> None:
    names = plan.candidates
    more = f", and {len(names) - MAX_CANDIDATES:,} more in the JSON" if len(names) > MAX_CANDIDATES else ""
    pool, tasks = plural(len(names), "candidate"), plural(plan.tasks, "task")
    who = f"A challenge by {joined(plan.challengers)}" if plan.challengers else "A run"
    say(f"{who} would choose among {pool} {describe_method(plan.method)}, on {tasks}.", "bold")
    say(", ".join(names[:MAX_CANDIDATES]) + more)
    say(f"\nWhat {plan.prompt.candidate} is sent for the task {plan.prompt.task}", "bold")
    for message in plan.prompt.messages:
        text = str(message.get("content", message))
        cut = f" [and {len(text) - MAX_CHARACTERS:,} more characters]" if len(text) > MAX_CHARACTERS else ""
        say(f"{message['role']}: {text[:MAX_CHARACTERS]}{cut}")
    say("\nWhere the models run" + ("" if plan.gpus is None else f", on {plural(int(plan.gpus), 'GPU')}"), "bold")
    rows = [
        (
            each.name,
            each.backend,
            f"{each.gpus:g}" if each.gpus else "-",
            each.accelerator or "-",
            str(each.replicas),
            str(each.turn or "-"),
        )
        for each in plan.placement
    ]
    table(("Model", "Backend", "GPUs", "Accelerator", "Replicas", "Turn"), rows, None)
    say("Prices, with those of tokens for a million", "bold")
    for price in plan.prices:
        say(f"{price.name}: {_in_words(price)}.")
    _print_bill(plan)
    for note in plan.notes:
        say(note)
    for warning in plan.warnings:
        say(f"Warning: {warning}", "yellow")
    say("This was a dry run: nothing was spent.")


def _in_words(price: Priced) -> str:
    if price.source is None:
        return "no price"
    amounts = [(price.input, "input"), (price.output, "output")]
    amounts += [
        (each, kind)
        for each, kind in ((price.cached_input, "cached input"), (price.cache_write, "cache writes"))
        if each != price.input
    ]
    amounts += [(price.call, "a call"), (price.gpu_hour, "a GPU hour")]
    parts = [", ".join(f"${amount:g} {kind}" for amount, kind in amounts if amount) or "free"]
    parts += [
        f"above {each['above']:,} tokens ${each['input']:g} input, ${each['output']:g} output" for each in price.tiers
    ]
    return f"{'; '.join(parts)} (from {price.source})"


def _print_bill(plan: Forecast) -> None:
    calls, dollars = plan.calls, plan.dollars
    say("The bill", "bold")
    if plan.finished:
        say("This selection has already finished, and running it again costs nothing.")
    capped = plan.finished or calls.ceiling == calls.left
    verb = "make" if plan.calls_unit == "call" else "run"
    say(f"It would {verb} at most {plural(int(calls.ceiling or 0), plan.calls_unit)}{'' if capped else RETRIES}.")
    reusable = f", of which {plan.reusable:,} are already paid for" if plan.reusable else ""
    say(f"Evaluating these candidates on every task takes {plural(plan.grid, plan.unit)}{reusable}.")
    if dollars.ceiling is None:
        say("The most that it could cost in dollars is not known.")
    else:
        capped |= dollars.ceiling == dollars.left
        say(f"It would cost at most {in_dollars(dollars.ceiling)}{'' if capped else RETRIES}.")
    if not plan.finished:
        timing = plan.timing
        say(f"It would take roughly {in_time(timing.seconds)}, against {in_time(timing.grid_seconds)} for everything.")
        if timing.gpu_hours and timing.grid_gpu_hours:
            hours = f"{timing.gpu_hours:,.2f} GPU hours, against {timing.grid_gpu_hours:,.2f} for everything"
            say(f"With loading, it would use roughly {hours}.")
        if plan.gpu_dollars:
            say(f"Its GPU hours would cost roughly {in_dollars(plan.gpu_dollars)}.")
    if dollars.cap is not None and dollars.left is not None:
        say(f"The folder's budget has {in_dollars(dollars.left)} of {in_dollars(dollars.cap)} left.")
    elif calls.cap is not None:
        say(f"The folder's budget has {calls.left:,} of {calls.cap:,} {plan.calls_unit}s left.")
    if plan.holdout_tasks is not None:
        unsure = "" if dollars.cap is None else ", or more if calls cost less than their worst case"
        say(f"It could check its choice on about {plural(plan.holdout_tasks, 'held-out task')}{unsure}.")
