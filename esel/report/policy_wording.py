"""The page's opening for a policy: what to ship, and how sure that is."""

from esel.core.errors import plural
from esel.report import decision, wording
from esel.report.wording import Tile, percent, points
from esel.store.runs import FinishedRun


def headline(run: FinishedRun) -> str:
    result, rows = run.result, decision.sides(run.result)
    assert result.policy
    if not rows:
        return "No policy could be measured"
    what = result.committee[0] + " alone" if len(result.committee) == 1 else decision.name_of(result.policy)
    opening = f"{what}," if decision.reservation(result) else f"Ship {what}:"
    if not (result.holdout and wording.checked(result)):
        return f"{opening} right on {percent(result.value)} of the selection tasks"
    cost = decision.cost_against(rows).replace("its", "the best single model’s")
    share = wording.held_out_share(result.holdout)
    return f"{opening} right on {share} of held-out tasks" + (f", at {cost}" if cost else "")


def tiles(run: FinishedRun) -> list[Tile]:
    result, rows, other = run.result, decision.sides(run.result), decision.best_single(run.result)
    shown = [wording.value_tile(result)]
    if other and len(rows) > 1:
        shown.append(wording.lead_tile(result, other))
    elif other:
        shown.append(Tile("Against the best single", "The same", decision.why_single(result)))
    if rows and rows[0].cost is not None:
        ours, *theirs = (decision.for_a_thousand(row.cost, result.cost_unit) for row in rows)
        remark = f"Against {theirs[0]} for the best single model" if theirs else "At the prices that this run knew"
        shown.append(Tile("Cost for 1,000 tasks", ours, remark))
    if rows and (seconds := rows[0].seconds) is not None:
        against = [f"Against {row.seconds:,.2f} s for the best single model" for row in rows[1:] if row.seconds]
        shown.append(Tile("Mean latency", f"{seconds:,.2f} s", against[0] if against else "For a task"))
    return shown


def assurances(run: FinishedRun) -> list[str]:
    result, other, effort = run.result, decision.best_single(run.result), wording.effort_tile(run)
    lines = wording.held_out_lines(result)
    if other and len(decision.sides(result)) > 1:
        lines.append(
            f"The best single model is {other.committee[0]}, as judged on the selection tasks. On the same "
            f"{plural(other.tasks, 'held-out task')}, the policy is between {points(other.interval[0])} and "
            f"{points(other.interval[1])} points from it, with 95% confidence."
        )
    if result.cost_unit == "cost":
        lines.append("Costs are in the unit that they were given in.")
    if result.calls and result.holdout and result.holdout.seconds is not None:
        lines.append("Latency is from each model’s mean during this run, under its load. Yours may differ.")
    lines.append(f"{effort.label} to find it: {effort.figure} ({effort.remark[0].lower()}{effort.remark[1:]}).")
    return lines
