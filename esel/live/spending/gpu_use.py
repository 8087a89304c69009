"""What a folder's GPU time went on: starting and switching engines, answering, or nothing."""

from collections.abc import Callable, Mapping

from esel.store.ledger import Ledger

KIND = "gpu use"  # of the ledger's pins
NONE = (0.0, 0.0, 0.0, 0.0)


class GpuUse:
    """Owns each model's count of switches, and its GPU seconds of each kind. It is a `FiniteRun`."""

    def __init__(self, ledger: Ledger, stored_names: Mapping[str, str], calls_left: Callable[[], float]) -> None:
        self._ledger, self._stored_names, self.calls_left = ledger, stored_names, calls_left
        self._totals: dict[str, list[float]] = ledger.pins(KIND)  # by stored name
        self._changed: set[str] = set()

    def note(
        self, model: str, *, switches: int = 0, starting: float = 0, answering: float = 0, idle: float = 0
    ) -> None:
        name = self._stored_names.get(model, model)
        more = switches, starting, answering, idle
        self._totals[name] = [before + each for before, each in zip(self._totals.get(name, NONE), more, strict=True)]
        self._changed.add(name)

    def save(self) -> None:
        """Inside a transaction."""
        if self._changed:
            self._ledger.set_pins(KIND, {name: self._totals[name] for name in self._changed})
            self._changed.clear()

    def of(self, model: str) -> tuple[int, float, float, float]:
        """Switches, and the seconds starting, answering and idle."""
        switches, starting, answering, idle = self._totals.get(self._stored_names.get(model, model), NONE)
        return int(switches), round(starting, 2), round(answering, 2), round(idle, 2)
