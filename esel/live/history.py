"""What a ledger's earlier selections mean for a new one: a choice to compare with or challenge, and `delta` used."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from esel.core.budget import Budget, Dollars, Duration, as_dollars, as_money, in_dollars
from esel.core.errors import InputError, joined, plural, suggest
from esel.core.result import Result, parse_result, with_names
from esel.live.workloads.base import Workload
from esel.live.workloads.from_config import ConfigWorkload
from esel.selection.estimation import Scorecard
from esel.selection.previous import Challenge, Previous
from esel.selection.results.switching import scores_of
from esel.store.ledger import Ledger, SelectionRow

FEWEST_CALLS, LEAST_SHARE = 50, 0.1  # of a cap in dollars; with less left, a challenge would tell nothing
FOR_THE_CHECK = "40%"


def record_choice(ledger: Ledger, selection: int, workload: Workload, result: Result, card: Scorecard | None) -> None:
    """Inside a transaction. `docs/budgets.md` describes the record."""
    problem = workload.problem
    members = {problem.stored(each.name): workload.fingerprint(each.name) for each in result.members}
    split = [problem.settings.seed, problem.settings.holdout]
    choice = {"members": members, "split": split, "scores": scores_of(card)}
    ledger.set_choice(selection, (ledger.choice(selection) or {}) | choice)


def record_attempts(ledger: Ledger, selection: int, attempts: int) -> None:
    """The folder has begun so many attempts at a certificate. This is stored before the latest one buys anything."""
    with ledger.transaction():
        ledger.set_choice(selection, {"attempts": max(attempts, _attempts_of(ledger, selection))})


def attempts_before(ledger: Ledger, selection: int) -> int:
    """Those that the folder's other selections began, whether or not they ended in a certificate."""
    return max((_attempts_of(ledger, row.id) for row in ledger.selections() if row.id != selection), default=0)


def _attempts_of(ledger: Ledger, selection: int) -> int:
    return int((ledger.choice(selection) or {}).get("attempts", 0))


def _finished(ledger: Ledger, workload: Workload, challengers: Sequence[str]) -> list[tuple[SelectionRow, Result]]:
    """Less the latest, while those are this same challenge. It then keeps its opponent and its budget."""
    names = {stored: name for name, stored in workload.problem.stored_names.items()}
    results = [(row, with_names(parse_result(row.result), names, {})) for row in ledger.selections() if row.result]
    while challengers and results and set(results[-1][1].challengers) == set(challengers):
        results.pop()
    return results


def previous_choice(ledger: Ledger, workload: Workload, challengers: Sequence[str] = ()) -> Previous | None:
    """The latest that was the folder's result."""
    problem = workload.problem
    chosen = [each for each in _finished(ledger, workload, challengers) if each[1].file_stem == "result"]
    if not chosen:
        return None
    row, result = chosen[-1]
    same_grader = row.grader.startswith(workload.grader_identity)
    if (record := ledger.choice(row.id)) is None:  # esel 0.2 kept none
        return Previous(result, same_grader=same_grader)
    names = [member.name for member in result.members if member.name in problem.candidates]
    changed = [name for name in names if record["members"].get(problem.stored(name)) != workload.fingerprint(name)]
    same_split = record["split"] == [problem.settings.seed, problem.settings.holdout]
    return Previous(result, changed, record["scores"], same_split, same_grader)


def as_challenge(
    ledger: Ledger, workload: ConfigWorkload, names: Sequence[str], budget: Budget | None
) -> ConfigWorkload:
    """A selection among the folder's members and these models or candidates, which may spend `budget` more."""
    problem, config = workload.problem, workload.config
    challengers = list(dict.fromkeys(each for name in names for each in _candidates_of(workload, name)))
    if (previous := previous_choice(ledger, workload, challengers)) is None:
        raise InputError("This folder has no finished selection to challenge. Run esel run first, or give its --out.")
    if absent := [name for name in previous.members if name not in problem.candidates]:
        raise InputError(f"The member {absent[0]} is not a candidate in this config. Put it back, or use esel run.")
    if set(challengers) <= set(previous.members) - set(previous.changed):
        verb = "is" if len(challengers) == 1 else "are"
        raise InputError(f"{joined(challengers)} {verb} in the committee already. Name a new model.")
    if not problem.n_holdout:
        raise InputError("holdout: a challenge is decided on held-out tasks, and this config has none. Raise it.")
    latest = _finished(ledger, workload, challengers)[-1][1]
    cap, before = _cap(ledger, workload, latest, len(challengers), budget)
    pool = {*previous.members, *challengers, *config.include}
    # Theta is against rivals, so all of them stay. So do all that a changed member may now have fallen behind.
    if problem.pairwise or previous.changed:
        pool = set(problem.candidates)
    elif problem.settings.for_policy:  # which is measured against the best single candidate, member or not
        pool |= set(previous.best_single) & set(problem.candidates)
        pool |= {problem.candidates[row] for row in problem.yardsticks}
    changes: dict[str, object] = {"exclude": sorted(set(workload.project.pairings) - set(pool)), "budget": cap}
    if config.min_k:  # the folder's committee may be well below the top of the range
        changes |= {"k": min(config.k, len(pool)), "min_k": min(config.min_k, len(pool))}
    if cap and not ("holdout_budget" in config.model_fields_set and config.holdout_budget.is_share):
        changes["holdout_budget"] = Budget.parse(FOR_THE_CHECK)
    return workload.with_settings(changes, challenge=Challenge(challengers, before, problem.grid))


def spent_by_challenge(ledger: Ledger, result: Result) -> tuple[int, float | None]:
    """The calls and dollars that count toward its `--budget`. A result's own totals are the whole folder's."""
    results = [parse_result(row.result) for row in ledger.selections() if row.result]
    at = max(at for at, each in enumerate(results) if each.challengers and each.calls == result.calls)
    before = next(each for each in reversed(results[:at]) if set(each.challengers) != set(results[at].challengers))
    calls = (result.calls.spent if result.calls else 0) - (before.calls.spent if before.calls else 0)
    if result.dollars is None:
        return calls, None
    return calls, result.dollars.spent - (before.dollars.spent if before.dollars else 0)


def _candidates_of(workload: ConfigWorkload, name: str) -> list[str]:
    pairings, eligible = workload.project.pairings, workload.problem.candidates
    if found := [each for each in eligible if name in (each, pairings[each].model)]:
        return sorted(found)
    known = dict.fromkeys([*(pairings[each].model for each in sorted(eligible)), *sorted(eligible)])
    raise InputError(f"{workload.project.file.path} has no model or candidate {name!r}. {suggest(name, known)}")


def _cap(
    ledger: Ledger, workload: ConfigWorkload, latest: Result, challengers: int, extra: Budget | None
) -> tuple[Budget | None, int]:
    """The folder's cap for this challenge, and how much of that earlier selections took."""
    problem, own = workload.problem, workload.config.budget
    if isinstance(budget := extra or own, Duration):
        raise InputError(
            "--budget: give what the challenge may spend, in calls (500), a share (25%) or dollars ('$5')."
        )
    if budget is None:
        return None, 0
    if in_money := isinstance(budget, Dollars):
        before = as_money(latest.dollars.spent) if latest.dollars else 0
        now = sum(each.money or 0 for each in ledger.usage().values())
    else:
        before, now = latest.calls.spent if latest.calls else 0, sum(row.spent for row in ledger.selections())
    if extra:
        limit = before + extra.of(problem.grid * challengers // len(problem.candidates))
    else:
        limit = budget.of(problem.grid)
        if (left := limit - before) < (LEAST_SHARE * limit if in_money else FEWEST_CALLS):
            amount = in_dollars(as_dollars(max(0, left))) if in_money else plural(max(0, left), "call")
            raise InputError(
                f"The config's budget has {amount} left, which is too little. Give --budget with what the challenge "
                "may spend on top: calls (500), a share of the new model's tasks (25%) or dollars ('$5')."
            )
    if limit <= before or (limit <= now and not any(row.result for row in ledger.selections()[-1:])):
        raise InputError(
            "--budget: nothing of it is left, since unfinished runs in this folder count toward it. Raise it."
        )
    return replace(budget, amount=Fraction(limit), is_share=False), before
