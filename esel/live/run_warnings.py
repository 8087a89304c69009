"""What a live run warns of: replies that are cut off or unread, outcomes that are unknown, and limits that bit."""

from collections import Counter
from collections.abc import Sequence

from esel.core.budget import in_time
from esel.core.errors import plural, some
from esel.core.result import Result
from esel.live.grading import Grades
from esel.live.records import FEW_TASKS, OutcomeRecorder
from esel.live.transcript import Transcript
from esel.live.workloads.base import Workload
from esel.selection.feedback.protocol import Batch

FEW_CUTS = 3
WORRYING_SHARE = 0.25
MOSTLY_TIES = 0.5
NOTABLE_SECONDS = 5  # of waiting for stragglers


class RunWarnings:
    """Owns what has been warned of, and the count of the queries that a limit left unknown."""

    def __init__(self, workload: Workload, recorder: OutcomeRecorder, grades: Grades, transcript: Transcript) -> None:
        self._workload, self._recorder, self._grades, self._transcript = workload, recorder, grades, transcript
        self._warned: set[str] = set()
        self._abandoned, self._slow = 0, Counter[str]()  # queries that were out when the time was up, and whose
        self.too_long: set[int] = set()  # tasks on which the budget could not hold a call's worst case

    def abandon(self, batch: Batch) -> None:
        workload = self._workload
        self._abandoned += len(batch.tasks)
        for rows in zip(*(side.tolist() for side in (batch.candidates, batch.rivals) if side is not None), strict=True):
            queues = {row: workload.queue_of(row) for row in rows}
            names = workload.problem.candidates
            self._slow.update({each if workload.pricing[each].is_model else names[row] for row, each in queues.items()})

    def of_limits(self, result: Result, seconds: float, waited: float) -> list[str]:
        """The run took `seconds`, of which it `waited` some for the last replies of its rounds."""
        workload, recorder = self._workload, self._recorder
        warnings = []
        heard = {workload.queue_of(row) for row in recorder.heard}
        silent = sorted({workload.queue_of(row) for row in range(len(recorder.records))} - heard)
        if silent and workload.roster.models and result.stopped == "budget" and not result.audits:
            warnings.append(f"The budget ran out before any answer came from {', '.join(silent)}.")
        if self.too_long:
            warnings.append(
                f"On {plural(len(self.too_long), 'long task')}, such as "
                f"{workload.problem.tasks[min(self.too_long)].id!r}, a call's worst case was more than the budget "
                "had left. Those calls were not made, and their outcomes are unknown."
            )
        if self._abandoned:
            end = "budget was spent" if workload.problem.time_cap is None else "time was up"
            slow = [f"{count:,} for {name}" for name, count in sorted(self._slow.items(), key=lambda x: (-x[1], x))]
            what, fate = ("sample", "had not ended") if workload.has_episodes else ("call", "had no reply")
            warnings.append(
                f"When the {end}, {plural(self._abandoned, what)} {fate}: {some(slow, 3)}. Those count as unknown."
            )
        if not workload.problem.is_async and waited > max(NOTABLE_SECONDS, seconds / 2):
            warnings.append(
                f"This run spent {in_time(waited)} of its {in_time(seconds)} waiting for the last replies "
                "of each round. With schedule: async it would not wait for them."
            )
        return warnings

    def new(self) -> list[str]:
        """Candidates that have begun to lose by truncation. Shown before the selector hears the outcomes."""
        recorder = self._recorder
        names = [
            record.name
            for row, count in recorder.cut_off.items()
            if (record := recorder.records[row]).name not in self._warned
            and count >= max(WORRYING_SHARE * record.answered, 1 if row in recorder.silenced else 3)
        ]
        self._warned.update(names)
        if not names:
            return []
        fate = "judged as they are" if self._workload.problem.pairwise else "scored as misses"
        return [
            f"Replies truncated at max_tokens are being {fate} for {some(sorted(names), 4)}, which may be "
            "eliminated for it. Raise max_tokens, or set on_truncation: unknown."
        ]

    def _decided_by_truncation(self, members: Sequence[str]) -> list[str]:
        """Candidates that are behind a member, and ahead of it on the replies that they were allowed to finish."""
        recorder = self._recorder
        rates = [each.solved / each.answered for each in recorder.records if each.name in members and each.answered]
        warnings = []
        for row, record in enumerate(recorder.records):
            cut = recorder.cut_off[row] or min(record.truncated, record.unknown)  # as misses, or else as unknown
            finished = record.answered - recorder.cut_off[row]
            if record.name in members or cut < FEW_CUTS or finished < FEW_TASKS or self._workload.problem.pairwise:
                continue
            if any(record.solved / (finished + cut) <= rate < record.solved / finished for rate in rates):
                warnings.append(
                    f"max_tokens decided this choice. {record.name} was cut off on {cut / (finished + cut):.0%} of its "
                    f"tasks, and is right on {record.solved / finished:.0%} of the others, which beats a member. "
                    "Raise max_tokens to give it a fair chance."
                )
        return warnings[:FEW_CUTS]

    def of_outcomes(self, members: Sequence[str]) -> list[str]:
        recorder, warnings = self._recorder, self._decided_by_truncation(members)
        if recorder.unknown:
            worst = max(recorder.records, key=lambda record: record.unknown)
            verb, misses = ("was", "a miss") if recorder.unknown == 1 else ("were", "misses")
            fate = "" if self._workload.problem.settings.on_error == "miss" else "left unknown, not "
            example = f"For {worst.name}: {worst.last_error}" if worst.unknown else f"The last: {recorder.last_error}"
            count = plural(recorder.unknown, "query")
            warnings.append(f"{count} gave no outcome and {verb} {fate}scored as {misses}. {example}")
        if lost := sorted({query.column: query for query in sorted(recorder.died, reverse=True)}.items()):
            failures = [(self._grades.failure_of(query), query) for _, query in lost[:FEW_TASKS]]
            reasons = "; ".join(self._transcript.unquoted(each.message, query) for each, query in failures if each)
            warnings.append(f"Grading was cut short on {plural(len(lost), 'task')}: {reasons}.")
        if unread := [
            each.name for each in recorder.records if each.unparsed >= max(3, WORRYING_SHARE * each.answered)
        ]:
            warnings.append(
                f"The grader found no answer in many replies of {some(sorted(unread), 4)}; those are scored as misses. "
                "Check that it suits the prompts; regrading is free."
            )
        if (judging := recorder.judging()) and judging.tie_rate > MOSTLY_TIES:
            flips = (
                f" ({judging.flip_rate:.0%} because the verdict flipped with the order)" if judging.flip_rate else ""
            )
            warnings.append(
                f"{judging.tie_rate:.0%} of the comparisons were ties{flips}. A tie counts as a win, so every "
                "committee looks good and theta means little."
            )
        return warnings
