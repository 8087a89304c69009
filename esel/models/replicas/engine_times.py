"""How long an engine takes to start, to wake and to work: as a run measures it, and as assumed until then.

The assumptions are the times of an 8B model on an H100, which `docs/benchmarks.md` gives.
"""

import math
from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Any, NamedTuple

from esel.core.calls import reply_limit

START_SECONDS, EAGER_START_SECONDS = 85, 43
IMPORT_SHARE = {False: 24 / START_SECONDS, True: 24 / EAGER_START_SECONDS}  # of a start, by whether it is eager
WAKE_SECONDS, RELOAD_SECONDS = 1.0, 3.0
FULL_BATCH, STEP_SECONDS, LONE_STEP_SECONDS = 256, 0.012, 0.0062
EAGER_STEP_SECONDS = 0.023  # at any size of batch; twice a 1B model's, which has half the layers
USUAL_REPLY, LONGEST_REPLY = 400, 4096  # tokens; a reply is taken to use half of max_tokens, if that is less
SWITCH_WEIGHT = 3  # a second of a switch, for which a GPU is paid, counts as this many seconds of waiting
USUAL_TURNS = 2  # of an engine, each of which waits for its longest reply


class SwitchKind(Enum):
    """The ways in which a model's turn can begin."""

    START = "starting"
    PREPARED_START = "loading"  # its imports were done during another's turn
    RELOAD = "reloading"
    WAKE = "waking"

    @property
    def is_start(self) -> bool:
        return self in (SwitchKind.START, SwitchKind.PREPARED_START)


class ReplyLengths(NamedTuple):
    usual: float
    longest: float

    @classmethod
    def assumed(cls, samplings: Iterable[Mapping[str, Any]]) -> "ReplyLengths":
        limit = max((reply_limit(each) or math.inf for each in samplings), default=math.inf)
        return cls(min(USUAL_REPLY, limit / 2), min(LONGEST_REPLY, limit))

    def seconds(self, calls: float, turns: float = 0, *, eager: bool = False) -> float:
        """Of one engine. Each turn ends with a batch that is nearly empty."""
        step, lone = (EAGER_STEP_SECONDS, EAGER_STEP_SECONDS) if eager else (STEP_SECONDS, LONE_STEP_SECONDS)
        return calls * self.usual / FULL_BATCH * step + turns * self.longest * lone

    def repay_compiling(self, calls: float) -> bool:
        saved = self.seconds(calls, USUAL_TURNS, eager=True) - self.seconds(calls, USUAL_TURNS)
        return saved > START_SECONDS - EAGER_START_SECONDS


class SwitchTimes:
    """Owns the latest time that each kind of switch took, for each family of models and for any."""

    def __init__(self) -> None:
        self._latest: dict[tuple[str | None, SwitchKind, bool], float] = {}

    def record(self, family: str, switch: SwitchKind, seconds: float, *, eager: bool) -> None:
        for key in (family, None):
            self._latest[key, switch, eager and switch.is_start] = seconds

    def expected(self, family: str | None, switch: SwitchKind, *, eager: bool = False) -> float:
        eager &= switch.is_start
        if not switch.is_start:
            usual = WAKE_SECONDS if switch is SwitchKind.WAKE else RELOAD_SECONDS
            # A model that starts sooner than assumed is a smaller one.
            usual *= min(1, self.expected(family, SwitchKind.START, eager=True) / EAGER_START_SECONDS)
            return self._latest.get((family, switch, eager), self._latest.get((None, switch, eager), usual))
        kinds = [
            (switch, eager),
            *((each, mode) for mode in (eager, not eager) for each in SwitchKind if each.is_start),
        ]
        for key in (family, None):
            for kind in kinds:
                if (seconds := self._latest.get((key, *kind))) is not None:
                    return seconds * _assumed_start(switch, eager) / _assumed_start(*kind)
        return _assumed_start(switch, eager)


def _assumed_start(switch: SwitchKind, eager: bool) -> float:
    whole = EAGER_START_SECONDS if eager else START_SECONDS
    return whole * (1 - IMPORT_SHARE[eager] * (switch is SwitchKind.PREPARED_START))
