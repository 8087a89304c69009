"""The ids and clusters by which a workload's tasks are ordered, split and filed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from esel.core.inputs.names import canonical_ids, canonical_name, join_twins
from esel.core.outcomes import TaskLabel


@dataclass(frozen=True)
class Labelling:
    """Each list is in the order in which the user gave the tasks."""

    written: Sequence[TaskLabel]
    texts: Sequence[str | None]
    own: Sequence[TaskLabel]  # with canonical ids and clusters
    labels: Sequence[TaskLabel]  # with twins joined, or as a folder has them
    warnings: Sequence[str] = ()
    weights: Sequence[float] | None = None
    names_weights: bool = False  # the user said where they are, so they are no field that happens to have that name

    @classmethod
    def of(cls, written: Sequence[TaskLabel], texts: Sequence[str | None]) -> "Labelling":
        own = [
            TaskLabel(name, task.cluster and canonical_name(task.cluster), task.group)
            for name, task in zip(canonical_ids([task.id for task in written]), written, strict=True)
        ]
        return cls(written, texts, own, join_twins(own, texts))

    def weighted(self, weights: Sequence[float] | None, *, named: bool) -> "Labelling":
        return replace(self, weights=weights, names_weights=named)

    def by_id(self, texts: Sequence[str]) -> dict[str, str]:
        return {label.id: text for label, text in zip(self.labels, texts, strict=True)}

    def places(self, tasks: Sequence[TaskLabel]) -> list[int]:
        places = {label.id: place for place, label in enumerate(self.labels)}
        return [places[task.id] for task in tasks]
