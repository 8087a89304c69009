"""What a folder has settled about its tasks and a function's candidates: their labels, and what each name held.

The first content that a folder sees under a name is filed under that name alone, and any other under the name and a
version. So a folder that an earlier release wrote adopts what it is next run with, and going back costs nothing.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from esel.core.errors import EselError, plural
from esel.core.inputs.content import Content, FieldPath, changed_fields, contents_of
from esel.core.inputs.names import canonical_ids, canonical_name, join_twins
from esel.core.inputs.weights import WEIGHT
from esel.core.outcomes import TaskLabel
from esel.live.workloads.base import AnyWorkload, Workload
from esel.live.workloads.from_function import COMPARE, SOLVES, Filing, FunctionWorkload
from esel.store.ledger import Ledger


def on_its_split(ledger: Ledger, workload: AnyWorkload) -> AnyWorkload:
    """Tasks that an earlier release split keep the labels that it gave them, and a new twin joins the older task."""
    labelling, pins = workload.labelling, _task_pins(ledger, workload)
    labels, kept = list(labelling.own), {}
    for place, own in enumerate(labelling.own):
        _, *released = pins[own.id]
        if released:
            name, own_cluster, cluster = released
            labels[place] = TaskLabel(name, cluster if own_cluster == own.cluster else own.cluster, own.group)
            kept[place] = labels[place]
    ages = {label.id: -pins[own.id][0] for label, own in zip(labels, labelling.own, strict=True)}
    joined = join_twins(labels, labelling.texts, lambda label: ages[label.id])
    warnings = []
    if (apart := sum(label.unit != joined[place].unit for place, label in kept.items())) and workload.problem.n_holdout:
        warnings.append(
            f"This folder keeps the split that an earlier esel made, which took {plural(apart, 'repeated task')} for "
            "new ones. The held-out figure may be too high; a new folder keeps equal tasks on one side."
        )
    labels = [kept.get(place, label) for place, label in enumerate(joined)]
    if kept and labelling.weights and not labelling.names_weights:
        labelling = labelling.weighted(None, named=False)
        setting = "pass weight=" if isinstance(workload, FunctionWorkload) else "set fields.weight"
        warnings.append(
            f"An earlier esel began this folder and took no weights, so all tasks still count alike. To use their "
            f"field weight, {setting}; paid answers are reused."
        )
    return workload.labelled(replace(labelling, labels=labels, warnings=tuple(warnings)))


def _task_pins(ledger: Ledger, workload: Workload) -> dict[str, list[Any]]:
    """For each id, how many tasks came before it. If a release knew it: its id then, and its cluster now and then."""
    pins, labelling = ledger.pins("task"), workload.labelling
    if all(own.id in pins for own in labelling.own):
        return pins
    listed = [name for (name,) in ledger.ask("SELECT task FROM tasks")]
    stored = {*listed, *(name for (name,) in ledger.ask("SELECT DISTINCT task FROM answers"))} - pins.keys()
    spellings = {canonical_name(name): name for name in sorted(stored)}
    lists_none = bool(stored) and not (listed or pins)  # the first ledgers have only the tasks that were asked
    new: dict[str, list[Any]] = {}
    for own, written in zip(labelling.own, labelling.written, strict=True):
        if own.id not in pins:
            name = written.id if written.id in stored else spellings.get(own.id, written.id if lists_none else None)
            new[own.id] = [len(pins)] if name is None else [-1, name, own.cluster, written.cluster]
    with ledger.transaction():
        ledger.set_pins("task", new)
    return pins | new


@contextmanager
def by_content(ledger: Ledger, workload: FunctionWorkload) -> Iterator[FunctionWorkload]:
    """The workload as this folder files it. What the calls in the block do to its objects makes no new version."""
    workload, names = on_its_split(ledger, workload), _stored_names(ledger, list(workload.candidates))
    ids = [label.id for label in workload.labelling.labels]
    candidates = _Versions(ledger, "candidate", {names[name]: each for name, each in workload.candidates.items()})
    has_field = workload.labelling.weights and not workload.labelling.names_weights
    tasks = _Versions(ledger, "task", dict(zip(ids, workload.tasks, strict=True)), [(WEIGHT,)] if has_field else [])
    changed = {name: candidates.changed[stored] for name, stored in names.items() if stored in candidates.changed}
    spent = [row.spent for row in ledger.selections()]
    try:
        yield workload.filed(Filing(names, changed, tasks.changed))
    finally:
        with suppress(EselError):  # the disk may be the very trouble
            if spent != [row.spent for row in ledger.selections()]:
                candidates.look_again()
                tasks.look_again()


def _stored_names(ledger: Ledger, names: list[str]) -> dict[str, str]:
    """A candidate keeps the spelling that an earlier release filed it under."""
    pins, canonical = ledger.pins("candidate"), dict(zip(names, canonical_ids(names), strict=True))
    stored: set[str] = set()
    if not pins:
        stored = {source.removeprefix(SOLVES) for source in ledger.sources() if source.startswith(SOLVES)}
        pairs = ledger.ask("SELECT DISTINCT candidate FROM answers WHERE source = ?", (COMPARE,))
        stored.update(name for (pair,) in pairs for name in json.loads(pair))
    spellings = {canonical_name(name): name for name in sorted(stored)}
    new = {
        key: name if name in stored else spellings.get(key, name if stored else key)
        for name, key in canonical.items()
        if key not in pins
    }
    with ledger.transaction():
        ledger.set_pins("candidate", spellings | new)
    pins |= spellings | new
    return {name: pins[key] for name, key in canonical.items()}


class _Versions:
    """Owns the contents that a folder has seen under the names of one kind of object.

    Fields that calls were seen to change, such as counters, are left out of a content from then on. Contents that were
    pinned before that are still looked for with those fields in.
    """

    def __init__(self, ledger: Ledger, kind: str, objects: Mapping[str, Any], labels: Sequence[FieldPath] = ()) -> None:
        """`labels` are fields that only esel reads."""
        self._ledger, self._kind, self._objects = ledger, kind, objects
        self._pins: dict[str, dict[str, str]] = ledger.pins(f"{kind} content")
        history = ledger.pins("changing fields").get(kind, [[]])
        self._left_out: list[set[FieldPath]] = [set(map(tuple, paths)) for paths in history]
        if not self._left_out[-1].issuperset(labels):
            self._left_out.append(self._left_out[-1].union(labels))
        self._before = self._read()
        self._versions = {name: self._version(name, content) for name, content in self._before.items()}
        self.changed = {name: version for name, version in self._versions.items() if version}
        self._pin(self._before)

    def _read(self) -> dict[str, Content]:
        return dict(zip(self._objects, contents_of(list(self._objects.values())), strict=True))

    def _version(self, name: str, content: Content) -> str:
        if not (known := self._pins.get(name)):
            return ""
        digests = (content.without(paths) for paths in self._left_out)
        return next((known[each] for each in digests if each in known), content.digest)

    def look_again(self) -> None:
        after = self._read()
        moved = {path for name, content in after.items() for path in changed_fields(self._before[name], content)}
        if moved - self._left_out[-1]:
            self._left_out.append(self._left_out[-1] | moved)
            self._pin(self._before)
        self._pin(after)

    def _pin(self, contents: Mapping[str, Content]) -> None:
        new = {}
        for name, content in contents.items():
            known, digest = self._pins.setdefault(name, {}), content.without(self._left_out[-1])
            if digest not in known:
                known[digest], new[name] = self._versions[name], known
        if new:
            with self._ledger.transaction():
                self._ledger.set_pins(f"{self._kind} content", new)
                self._ledger.set_pins("changing fields", {self._kind: list(map(sorted, self._left_out))})
