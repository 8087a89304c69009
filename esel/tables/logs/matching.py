"""Which tasks of several runs are the same, and which runs are one system."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import TypeAlias, TypeVar

from esel.core.hashing import digest
from esel.tables.logs.run import EvalRun, Scored

T = TypeVar("T")
JoinedRuns: TypeAlias = list[Scored]

MAX_ARGUMENT = 40
_POSITION = re.compile(r"(id)?\d+")


def grouped(items: Iterable[T], key: Callable[[T], str]) -> dict[str, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def match_tasks(parts: list[Scored], notes: list[str]) -> None:
    """Tasks are matched by id. But an id is often just a position, which a shuffle or another subset changes."""
    marks = _marks(parts)
    first: dict[str, tuple[str, Scored]] = {}
    clashes = [
        (task, mark, part)
        for part, own in zip(parts, marks, strict=True)
        for task, mark in own.items()
        if mark and first.setdefault(task, (mark, part))[0] != mark
    ]
    known = {mark for mark, _ in first.values()}
    reworded = all(
        mark not in known
        and (not _POSITION.fullmatch(task) or "" != part.tasks[task][0].gold == first[task][1].tasks[task][0].gold)
        for task, mark, part in clashes
    )
    if clashes:
        task, _, part = clashes[0]
        verdict = "Tasks were still matched by id" if reworded else "Tasks were matched by their text instead of by id"
        notes.append(
            f"The task {task!r} has one text in {first[task][1].run.path} and another in {part.run.path}. {verdict}."
        )
    notes += _doubts(parts, marks)
    for part, own in zip(parts, marks, strict=True):
        names = list(part.tasks) if reworded else _numbered(mark[:12] or task for task, mark in own.items())
        prefix = f"{part.run.benchmark}/" if part.run.benchmark else ""
        part.tasks = {prefix + name: attempts for name, attempts in zip(names, part.tasks.values(), strict=True)}


def _marks(parts: list[Scored]) -> list[dict[str, str]]:
    """What tells each run's tasks apart: their text, and where several share one, the right answer too."""
    abridged = any(part.run.abridged for part in parts)
    texts = [
        {task: (abridged and sample.opening) or sample.content for task, (sample, *_) in part.tasks.items()}
        for part in parts
    ]
    shared = {text for own in texts for text, count in Counter(own.values()).items() if text and count > 1}
    return [
        {task: digest([text, part.tasks[task][0].gold]) if text in shared else text for task, text in own.items()}
        for part, own in zip(parts, texts, strict=True)
    ]


def _doubts(parts: list[Scored], marks: list[dict[str, str]]) -> list[str]:
    """Tasks that look alike only because a log was abridged could have changed places unseen."""
    abridged = [part.run for part in parts if part.run.abridged]
    alike = [task for task, mark in marks[0].items() if mark and _POSITION.fullmatch(task)]
    if not abridged or len(parts) < 2 or len({marks[0][task] for task in alike}) == len(alike):
        return []
    return [
        f"{abridged[0].path} is so large that only its summaries were read, and some tasks look alike in them. Those "
        "were matched by their order, which is wrong if a run was shuffled. Give such samples ids of their own."
    ]


def _numbered(names: Iterable[str]) -> list[str]:
    repeats: Counter[str] = Counter()
    numbered = []
    for name in names:
        repeats[name] += 1
        numbered.append(name if repeats[name] == 1 else f"{name}-{repeats[name]}")
    return numbered


def candidates_of(scored: list[Scored], notes: list[str]) -> dict[str, JoinedRuns]:
    """A model's runs on different tasks are one candidate. Runs on the same tasks are one each."""
    candidates: dict[str, JoinedRuns] = {}
    for name, parts in grouped(scored, lambda part: part.run.name).items():
        systems = [[part] for part in sorted(parts, key=lambda part: part.run.started)]
        for belong in (_are_alike, _agree, _share_setup, lambda one, other: True):  # the surest first
            systems = _merged(systems, belong)
        named = {f"{name}#{number}": system for number, system in enumerate(systems, 1)}
        if len(systems) > 1:
            runs = [system[0].run for system in systems]
            which = "; ".join(
                f"{each} is in {run.path}{_own_arguments(run, runs)}" for each, run in zip(named, runs, strict=True)
            )
            notes.append(
                f"{name} was run {len(systems)} times on the same tasks, and each run is a candidate: {which}. "
                "--merge-runs makes them one."
            )
        candidates |= named if len(systems) > 1 else {name: systems[0]}
    return candidates


def _share_setup(one: EvalRun, other: EvalRun) -> bool:
    return one.setup == other.setup


def _are_alike(one: EvalRun, other: EvalRun) -> bool:
    return _share_setup(one, other) and one.arguments == other.arguments


def _agree(one: EvalRun, other: EvalRun) -> bool:
    """Benchmarks take different arguments, so only those that both have can disagree."""
    return _share_setup(one, other) and one.arguments | other.arguments == other.arguments | one.arguments


def _merged(systems: list[JoinedRuns], belong: Callable[[EvalRun, EvalRun], bool]) -> list[JoinedRuns]:
    """Each joins the first before it with which it belongs and has no task in common."""
    merged: list[tuple[JoinedRuns, set[str]]] = []
    for system in systems:
        tasks = {task for part in system for task in part.tasks}
        for home, taken in merged:
            if tasks.isdisjoint(taken) and all(belong(one.run, other.run) for one in home for other in system):
                home.extend(system)
                taken.update(tasks)
                break
        else:
            merged.append((system, tasks))
    return [system for system, _ in merged]


def _own_arguments(run: EvalRun, runs: list[EvalRun]) -> str:
    """The short ones that set it apart from the others."""
    own = [
        f"{name}={value}"
        for name, value in run.arguments.items()
        if len(value) <= MAX_ARGUMENT and any(other.arguments.get(name) != value for other in runs)
    ]
    return f" ({', '.join(own)})" if own else ""
