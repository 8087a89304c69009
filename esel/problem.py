"""Puts candidates and tasks in the order that selectors see, and splits off the held-out tasks.

Both orders and the split come from a hash of the seed and a name. So the order of the user's lists decides
nothing, and a new task or candidate moves no other.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from esel.errors import InputError, suggest
from esel.hashing import uniform
from esel.settings import Settings


@dataclass(frozen=True, slots=True)
class TaskLabel:
    id: str
    cluster: str | None = None
    group: str | None = None

    @property
    def unit(self) -> str:
        """What is split and what intervals count: the cluster, or else the task alone."""
        return self.id if self.cluster is None else self.cluster


@dataclass(frozen=True)
class Problem:
    """Rows are `candidates` and columns are `tasks`, of which the first `n_selection` are not held out."""

    settings: Settings
    candidates: list[str]
    tasks: list[TaskLabel]
    n_selection: int

    @property
    def grid(self) -> int:
        return len(self.candidates) * len(self.tasks)

    @property
    def n_holdout(self) -> int:
        return len(self.tasks) - self.n_selection

    @property
    def included(self) -> list[int]:
        return [self.candidates.index(name) for name in dict.fromkeys(self.settings.include)]


def arrange(candidates: Sequence[str], tasks: Sequence[TaskLabel], settings: Settings) -> Problem:
    """Check `k`, `include` and `exclude` against the pool, then order and split."""
    seed = settings.seed
    pool = sorted(_pool(candidates, settings), key=lambda name: uniform(seed, "candidate", name))
    selection: list[TaskLabel] = []
    held_out: list[TaskLabel] = []
    for task in sorted(tasks, key=lambda task: uniform(seed, "order", task.id)):
        (held_out if uniform(seed, "split", task.unit) < settings.holdout else selection).append(task)
    if not selection:
        raise InputError(
            f"holdout: all {len(tasks)} tasks fell on the held-out side, leaving none to select on. "
            "Add tasks (or clusters), or set holdout to 0."
        )
    return Problem(settings, pool, selection + held_out, len(selection))


def _pool(candidates: Sequence[str], settings: Settings) -> list[str]:
    known, included, excluded = set(candidates), set(settings.include), set(settings.exclude)
    for key, names in (("include", included), ("exclude", excluded)):
        if strangers := sorted(names - known):
            name = strangers[0]
            raise InputError(f"{key}: there is no candidate {name!r}. {suggest(name, candidates)}")
    if both := sorted(included & excluded):
        raise InputError(f"include: {both[0]!r} is also in exclude. Take it out of one of them.")
    if len(included) > settings.k:
        raise InputError(f"include: {len(included)} members do not fit in k = {settings.k}. Raise k or include fewer.")
    pool = [name for name in candidates if name not in excluded]
    if settings.k > len(pool):
        raise InputError(
            f"k: {settings.k} is more than the {len(pool)} candidates"
            f"{' that exclude leaves' if excluded else ''}. Lower k or add candidates."
        )
    return pool
