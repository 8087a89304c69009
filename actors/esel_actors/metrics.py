"""A run's progress as Ray metrics, which Ray exports for Prometheus as ray_esel_calls and so on."""

from ray.util.metrics import Gauge

from esel.live.progress import Progress

# Gauges and not counters: most are the folder's totals, which outlast this process and can be refunded.
MEANINGS = {
    "calls": "Calls paid for from the run folder",
    "errors": "Attempts that failed since the coordinator started",
    "queue_depth": "Calls of this round that are waiting or in flight",
    "dollars": "Dollars spent from the run folder",
    "gpu_hours": "GPU hours held for the run folder",
    "replicas": "Replicas that are loaded or loading",
}


class RunGauges:
    """Owns a run's gauges."""

    def __init__(self, run: str) -> None:
        self._run = run
        self._gauges = {name: Gauge(f"esel_{name}", text, ("run", "model")) for name, text in MEANINGS.items()}

    def export(self, progress: Progress) -> None:
        for usage in progress.usage:
            self._set(usage.name, calls=usage.calls, dollars=usage.dollars, gpu_hours=usage.gpu_hours)
        for model, traffic in progress.traffic.items():
            self._set(model, errors=traffic.errors, queue_depth=traffic.backlog, replicas=progress.replicas.get(model))

    def _set(self, model: str, **values: float | None) -> None:
        # Ray's exporter takes only printable ASCII in a tag.
        tags = {"run": ascii(self._run)[1:-1][:250], "model": ascii(model)[1:-1][:250]}
        for name, value in values.items():
            if value is not None:
                self._gauges[name].set(value, tags)
