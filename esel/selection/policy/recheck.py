"""`esel check`: plays a served policy afresh, and tests whether it still keeps its promise.

On new traffic it is set against the baseline. On its own held-out tasks it is set against what it got on each of them
before, which also tells a worse model from changed traffic. Each test looks at the outcomes a few times as they double,
and stops once it is sure.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.special import ndtri

from esel.core.policy import Policy
from esel.core.result import Guarantee, Member, Recheck, Result, Retest
from esel.selection.check import check
from esel.selection.estimation import Scorecard, paired, score
from esel.selection.feedback.board import BinaryBoard
from esel.selection.feedback.protocol import Asking
from esel.selection.policy.player import PolicyPlayer
from esel.selection.policy.proposals import single
from esel.selection.promise import Promise
from esel.selection.results.builder import queries_of
from esel.selection.stages import Selection, WarmUpSteps

FIRST_LOOK, EARLY_LOOKS = 40, 6
FOR_EARLY_LOOKS, FOR_TRAFFIC = 0.12, 0.85  # shares of the risk of a false alarm
MARGIN = 0.05  # the promise holds once a fall of this much beyond it is ruled out,
SURE_EARLY, SURE_AT_LAST = 0.005, 0.05  # with these risks


class Rechecking(Selection):
    """Its first board has the new traffic, or without any the held-out tasks. The second has those otherwise."""

    board: BinaryBoard
    _held_out: BinaryBoard

    @property
    def stage(self) -> str:
        return "checking the promise"

    def _steps(self, warm_up: WarmUpSteps | None) -> Asking[Result]:
        promise = self.problem.promise
        assert promise
        self.board.committee[:] = self.problem.rows(promise.policy.members)
        if self.problem.tasks[0].id in promise.scores:
            traffic, held_out = None, (yield from self._test(self.board, promise, promise.risk))
        else:
            traffic, held_out = (yield from self._test(self.board, promise, FOR_TRAFFIC * promise.risk)), None
            # Requests that go to the baseline's own model may have been set against themselves.
            models = {name.rpartition("/")[0] for name in promise.policy.members}
            if self._held_out.n_tasks and (traffic.verdict == "worse" or promise.baseline.rpartition("/")[0] in models):
                held_out = yield from self._test(self._held_out, promise, (1 - FOR_TRAFFIC) * promise.risk)
        return Result(
            committee=promise.policy.members,
            value=0.0,
            feedback=self.problem.feedback,
            method=self.problem.method,
            stopped="done",
            queries=queries_of(self.meter),
            holdout=None,
            members=[Member(name, None, None) for name in promise.policy.members],
            guarantee=Guarantee(False, ""),
            groups=[],
            warnings=self.warnings,
            recheck=concluded(traffic, held_out),
        )

    def _test(self, board: BinaryBoard, promise: Promise, risk: float) -> Asking[Retest]:
        problem = self.problem
        is_new = problem.tasks[board.first_task].id not in promise.scores
        policies = [promise.policy, *([Policy(single(promise.baseline))] if is_new and not problem.reference else [])]
        players = [PolicyPlayer(each, board, problem, can_vote=True) for each in policies]
        for look in range(EARLY_LOOKS + 1):
            most = FIRST_LOOK << look if look < EARLY_LOOKS else board.n_tasks
            yield from check(players, most=most)
            count = min(most, *(each.finished() for each in players))
            ours, *others = (each.performance(count) for each in players)
            before = [0.5 if is_new else promise.scores[task.id] for task in ours.card.tasks]
            theirs = others[0].card if others else score([np.array([before], dtype=np.float64)], ours.card.tasks)
            is_last = count < most or count == board.n_tasks
            found = tested(ours.card, theirs, promise.floor if is_new else 0, risk, is_last=is_last)
            if is_last or found.verdict != "unsure":
                break
        shares = np.bincount(ours.places, minlength=len(promise.policy.routes)) / max(1, count)
        return replace(found, cost=ours.cost, shares=shares.tolist())


def tested(ours: Scorecard, theirs: Scorecard, floor: float, risk: float, *, is_last: bool) -> Retest:
    """One look at whether our lead is still `floor` or more."""
    if not (ours.tasks and (usual := paired(ours, theirs))):
        return Retest("unsure", 0, None, None, None, [-1.0, 1.0], floor)

    def interval(tail: float) -> list[float]:
        return (paired(ours, theirs, -ndtri(tail)) or usual)[2]

    verdict: Literal["holds", "unsure", "worse"] = "unsure"
    if interval(risk * (1 - FOR_EARLY_LOOKS if is_last else FOR_EARLY_LOOKS / EARLY_LOOKS))[1] < floor:
        verdict = "worse"
    elif interval(SURE_AT_LAST if is_last else SURE_EARLY)[0] > floor - MARGIN:
        verdict = "holds"
    return Retest(verdict, usual[0], ours.value, theirs.value, usual[1], usual[2], floor)


def concluded(traffic: Retest | None, held_out: Retest | None) -> Recheck:
    """The traffic has changed if the policy is worse on it, and has clearly fallen less on its own tasks."""
    tests = [each for each in (traffic, held_out) if each]
    if all(each.verdict != "worse" for each in tests):
        return Recheck(tests[0].verdict, None, traffic, held_out)
    cause: Literal["model", "traffic"] | None = None
    if held_out and held_out.interval[1] < 0:
        cause = "model"
    elif held_out and traffic and traffic.lead is not None and held_out.interval[0] > traffic.lead - traffic.floor:
        cause = "traffic"
    return Recheck("worse", cause, traffic, held_out)
