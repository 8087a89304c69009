"""What the server has done, for Prometheus. No label takes its value from a request, so their number is fixed."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate

from prometheus_client import CollectorRegistry, Gauge, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from esel.core.calls import Answer, Response

SECONDS = (0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 600.0)
MEANINGS = {
    "calls": "Calls to a member or the judge",
    "failures": "Calls that gave no reply",
    "abandoned": "Calls that were ended because nobody waited for them",
    "late": "Calls that a request went on without",
    "wins": "Replies that were returned",
    "input_tokens": "Tokens read",
    "output_tokens": "Tokens written",
    "dollars": "Dollars spent, where the model has a price",
}


class Times:
    """A histogram of seconds."""

    def __init__(self) -> None:
        self._counts, self._sum = [0] * (len(SECONDS) + 1), 0.0

    def observe(self, seconds: float) -> None:
        self._counts[bisect_left(SECONDS, seconds)] += 1
        self._sum += seconds

    def add_to(self, family: HistogramMetricFamily, *labels: str) -> None:
        buckets = zip([*map(str, SECONDS), "+Inf"], accumulate(self._counts), strict=True)
        family.add_metric(labels, list(buckets), self._sum)


@dataclass(slots=True)
class MemberMetrics:
    """Plain numbers, since one thread counts them and Prometheus's own counters each take a lock."""

    seconds: Times
    calls: int = 0
    failures: int = 0
    abandoned: int = 0
    late: int = 0
    wins: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    dollars: float = 0

    def count(self, response: Response | None, seconds: float) -> None:
        self.calls += 1
        self.seconds.observe(seconds)
        if isinstance(response, Answer):
            self.input_tokens += response.input_tokens
            self.output_tokens += response.output_tokens
        elif response:
            self.failures += 1
        else:
            self.abandoned += 1


class Metrics(Collector):
    """Owns the counts, and a registry that exports them."""

    def __init__(self, members: Iterable[str]) -> None:
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.open_requests = Gauge("esel_open_requests", "Requests being answered", registry=registry)
        self.up = Gauge("esel_member_up", "0 while a member is down or loading", ["member"], registry=registry)
        self.requests = Counter({200: 0})
        self.seconds = Times()
        self.members = {name: MemberMetrics(Times()) for name in members}
        registry.register(self)

    def collect(self) -> Iterator[Metric]:
        whole = HistogramMetricFamily("esel_request_seconds", "Time for a request that was let in", labels=[])
        calls = HistogramMetricFamily("esel_member_seconds", "Time for a call, with its wait", labels=["member"])
        self.seconds.add_to(whole)
        for name, counts in self.members.items():
            counts.seconds.add_to(calls, name)
        yield from (whole, calls)
        requests = CounterMetricFamily("esel_requests", "Requests for a reply, by HTTP status", labels=["status"])
        for status, count in self.requests.items():
            requests.add_metric([str(status)], count)
        yield requests
        for key, meaning in MEANINGS.items():
            family = CounterMetricFamily(f"esel_member_{key}", meaning, labels=["member"])
            for name, counts in self.members.items():
                family.add_metric([name], getattr(counts, key))
            yield family
