"""A run folder's status, for people."""

import time
from typing import Any

from esel.core.budget import in_time
from esel.core.errors import joined, plural
from esel.live.display import describe_gpu_seconds, describe_spending
from esel.report.terminal.printing import say, table
from esel.selection.stages import CHECKING

SILENT_SECONDS = 30
STAGES_IN_WORDS = {  # any other is a step of the choice, such as "seat 2 of 3"
    "starting": "starting",
    "warm-up": "sending each candidate a trial request",
    "choosing": "choosing",
    "checking the judge": "checking the judge",
    CHECKING: "checking its choice on held-out tasks",
}


def print_status(status: dict[str, Any]) -> None:
    state, calls, dollars = status["state"], status["calls"], status["dollars"]
    if state == "running":
        left = "" if status["seconds_left"] is None else f", with about {in_time(status['seconds_left'])} left"
        doing = STAGES_IN_WORDS.get(status["stage"], f"choosing ({status['stage']})")
        say(f"The run is {doing}{left}.", "bold")
        for activity in status["activity"]:
            say(f"At the moment: {activity}.")
        if (status["seconds_ago"] or 0) > SILENT_SECONDS:
            say(f"The run last updated its status {in_time(status['seconds_ago'])} ago.")
    elif state == "stopped":
        when = "" if status["seconds_ago"] is None else f" {in_time(status['seconds_ago'])} ago"
        say(f"The run stopped{when}, before it had finished. Run the same command again to resume it.", "bold")
        if status["stopped_by"]:
            say(f"This is what stopped it: {status['stopped_by']}")
    else:
        say("The run has finished.", "bold")
        if (holdout := status["holdout"]) and holdout["value"] is not None:
            low, high = holdout["interval"]
            tasks = plural(holdout["tasks"], "held-out task")
            say(f"Its choice gets {holdout['value']:.1%} on {tasks} (95% interval {low:.1%} to {high:.1%}).")
    spent = [
        plural(calls["spent"], "call") if calls["cap"] is None else f"{calls['spent']:,} of {calls['cap']:,} calls"
    ]
    if dollars:
        spent.append(describe_spending(dollars["spent"], dollars["cap"]))
    if status["gpu_hours"]:
        spent.append(f"{status['gpu_hours']:,.2f} GPU hours")
    say(f"It has spent {joined(spent)}.")
    if used := describe_gpu_seconds(status["gpu_seconds"] or {}):
        say(f"{used}.")
    leaders = [
        (each["name"], *("-" if each[key] is None else f"{each[key]:,}" for key in ("answered", "solved")))
        for each in status["leaders"]
    ]
    table(("Committee" if state == "finished" else "Leaders so far", "Answered", "Right"), leaders, None)
    errors = [
        (time.strftime("%H:%M:%S", time.localtime(each["at"])), each["candidate"], each["task"], each["message"])
        for each in status["errors"]
    ]
    table(("Recent errors", "Candidate", "Task", "Message"), errors)
    for warning in status["warnings"]:
        say(f"Warning: {warning}", "yellow")
