"""What the server has done, for Prometheus. No label takes its value from a request, so their number is fixed."""

from collections.abc import Iterable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from esel.core.calls import Answer, Response

SECONDS = (0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 600.0)
MEANINGS = {
    "calls": "Calls to a member or the judge",
    "failures": "Calls that gave no reply",
    "wins": "Replies that were returned",
    "input_tokens": "Tokens read",
    "output_tokens": "Tokens written",
    "dollars": "Dollars spent, where the model has a price",
}


class Metrics:
    """Owns the counts, and a registry that exports them."""

    def __init__(self, members: Iterable[str]) -> None:
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.open_requests = Gauge("esel_open_requests", "Chat requests being answered", registry=registry)
        self.requests = Counter("esel_requests", "Chat requests, by HTTP status", ["status"], registry=registry)
        self.requests.labels(200)
        self.seconds = Histogram(
            "esel_request_seconds", "Time for a chat request that was let in", buckets=SECONDS, registry=registry
        )
        self._call_seconds = Histogram(
            "esel_member_seconds", "Time for a call, with its wait", ["member"], buckets=SECONDS, registry=registry
        )
        counters = {
            key: Counter(f"esel_member_{key}", text, ["member"], registry=registry) for key, text in MEANINGS.items()
        }
        self.members = {name: {key: each.labels(name) for key, each in counters.items()} for name in members}
        for name in self.members:
            self._call_seconds.labels(name)  # so that it is exported before its first call

    def count(self, member: str, response: Response, seconds: float, dollars: float | None) -> None:
        counters = self.members[member]
        counters["calls"].inc()
        counters["dollars"].inc(dollars or 0)
        self._call_seconds.labels(member).observe(seconds)
        if isinstance(response, Answer):
            counters["input_tokens"].inc(response.input_tokens)
            counters["output_tokens"].inc(response.output_tokens)
        else:
            counters["failures"].inc()
