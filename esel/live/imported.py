"""What a folder remembers of the `known` answers: the requests that they stood for, and their costs."""

from collections import defaultdict

from esel.core.hashing import digest
from esel.live.workloads.from_config import ConfigWorkload
from esel.store.ledger import Ledger


def without_stale_known(ledger: Ledger, workload: ConfigWorkload) -> ConfigWorkload:
    """A known answer belongs to the model and the messages that the folder first saw it with."""
    problem, pins, stale = workload.problem, ledger.pins("known answer"), set()
    new: defaultdict[str, dict[str, list[str]]] = defaultdict(dict)
    for (row, column), answer in workload.known.items():
        name, task, candidate = problem.candidates[row], problem.tasks[column].id, workload.candidates[row]
        model, gold = workload.project.model_of(name), None if answer.score is None else workload.gold(column)
        given = digest([answer.text, answer.score])[:12]
        asked = digest([model.model, model.revision, candidate.rendering.keys[column], gold])[:12]
        first = pins.get(name, {}).get(task)
        if first is None or first[0] != given:
            new[name][task] = [given, asked]
        elif first[1] != asked:
            stale.add((name, task))
    if new:
        with ledger.transaction():
            ledger.set_pins("known answer", {name: pins.get(name, {}) | each for name, each in new.items()})
    return workload.remembering(stale=frozenset(stale))


def changed_costs(ledger: Ledger, workload: ConfigWorkload) -> dict[str, object]:
    """Those of the known answers, if the choice depends on them, unless they are the first that the folder has seen."""
    if not (workload.problem.settings.for_policy and (costs := [answer.cost for answer in workload.known.values()])):
        return {}
    if (first := ledger.pins("known").get("costs")) is None:
        with ledger.transaction():
            ledger.set_pins("known", {"costs": digest(costs)})
    return {} if first in (None, digest(costs)) else {"costs": digest(costs)}
