"""Before a run pays for anything, its grader is tried on replies whose grades are known."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from esel.core.errors import InputError
from esel.core.inputs.records import Record
from esel.core.outcomes import Grade, Verdict, grade_text
from esel.models.graders.builtin import Rule
from esel.models.processes import CallFailed

SAMPLED, FEW = 24, 3  # tasks


def prove(
    rule: Rule,
    tasks: Sequence[Record],
    markers: Sequence[str],
    grade: Callable[[int, str], Awaitable[Grade]],
    place: str,
) -> None:
    """Raises InputError if a task's own answer fails, or a plainly wrong reply passes, on more than a few tasks."""
    count = min(SAMPLED, len(tasks))
    sampled = [step * len(tasks) // count for step in range(count)]

    async def graded(task: int, reply: str) -> Grade | None:
        try:
            return await grade(task, f"{markers[task]} {reply}" if markers[task] else reply)
        except CallFailed:  # which says nothing of the rule
            return None

    async def trial(reply_to: Callable[[Record], str | None], *, right: bool) -> None:
        replies = {task: reply for task in sampled if (reply := reply_to(tasks[task])) is not None}
        grades = zip(replies, await asyncio.gather(*(graded(*each) for each in replies.items())), strict=True)
        off = [(task, found) for task, found in grades if found is not None and (found is Verdict.RIGHT) != right]
        if len(off) > min(FEW, len(replies) // 2):
            task, found = off[0]
            fault = "fails the tasks' own answers" if right else "passes a plainly wrong reply"
            raise InputError(
                f"{place}: it {fault} on {len(off)} of the {len(replies)} tasks that it was tried on, so its grades "
                f"could not be trusted. At {tasks[task].place}, the reply {replies[task]!r:.150} was graded "
                f"{grade_text(found)!r}. Check the grader's options against the tasks, or give it `prove: false`."
            )

    async def both() -> None:
        await trial(rule.right_reply, right=True)
        await trial(rule.wrong_reply, right=False)

    with ThreadPoolExecutor(1) as thread:  # the caller's may have a running loop, as in a notebook
        thread.submit(asyncio.run, both()).result()
