"""The figures of `/metrics`. Each belongs to a market, and a token sees only those of its own."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

from datapricer.events import Answers

from ..metrics import Latencies, by_outcome, money
from .tokens import Access

UNNAMED = ""  # the market of a request that named none, or was not let in to it

_MOST_MARKETS = 20_000  # a token for all markets can ask about any name


@dataclass
class MarketFigures:
    outcomes: Counter[str] = field(default_factory=Counter)
    statuses: Counter[int] = field(default_factory=Counter)
    latencies: Latencies = field(default_factory=Latencies)
    streams: int = 0
    takings: tuple[int, int] | None = None  # as of this server's last commit to it

    def count(self, answers: Answers) -> None:
        """They are all of its market."""
        for outcome in answers.outcomes:
            self.outcomes[outcome] += 1
        for takings in answers.takings.values():
            self.takings = takings


@dataclass(eq=False)
class _Collector:
    markets: Mapping[str, MarketFigures]

    def collect(self) -> Iterator[Metric]:
        events = CounterMetricFamily(
            "datapricer_events", "Events answered, by outcome.", labels=["market", "outcome"]
        )
        requests = CounterMetricFamily(
            "datapricer_requests", "Requests answered, by status.", labels=["market", "status"]
        )
        latencies = HistogramMetricFamily(
            "datapricer_latency_seconds",
            "From a request's head until its answer is ready.",
            labels=["market"],
        )
        streams = GaugeMetricFamily("datapricer_streams", "Open streams of prices.", labels=["market"])
        for market, own in self.markets.items():
            for status, count in own.statuses.copy().items():
                requests.add_metric([market, str(status)], count)
            latencies.add_metric([market], own.latencies.buckets(), own.latencies.sum_s)
            if market != UNNAMED:
                streams.add_metric([market], own.streams)
                for outcome, count in by_outcome(own.outcomes).items():
                    events.add_metric([market, outcome], count)
        yield from (events, requests, latencies, streams)
        yield from money({market: own.takings for market, own in self.markets.items() if own.takings})


class Figures:
    def __init__(self) -> None:
        self._markets = {UNNAMED: MarketFigures()}

    def of(self, market: str) -> MarketFigures:
        if market not in self._markets and len(self._markets) < _MOST_MARKETS:
            self._markets[market] = MarketFigures()
        return self._markets.get(market, self._markets[UNNAMED])

    def text(self, access: Access) -> bytes:
        """For any thread to call."""
        markets = {name: own for name, own in self._markets.copy().items() if access.covers(name)}
        registry = CollectorRegistry()
        registry.register(_Collector(markets))
        if not access.markets:  # the process's time and memory would tell of the others
            ProcessCollector(registry=registry)
        return generate_latest(registry)
