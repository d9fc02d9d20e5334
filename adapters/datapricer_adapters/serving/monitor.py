"""Health, readiness and Prometheus metrics."""

import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import TYPE_CHECKING

from datapricer.events import Answers

from ..brokers.base import BrokerError, Delivery, Inbox
from ..brokers.partitions import PartitionWatch
from ..metrics import CONTENT_TYPE, Latencies, by_outcome, money

if TYPE_CHECKING:
    from prometheus_client import Metric

_LOSSES = ("session_lost", "session_expires", "old_topic", "retention", "state_behind", "answer_too_large")


class Monitor:
    def __init__(self) -> None:
        self.answering: Inbox | None = None  # the connection that it is working on, if all is well
        self.shards: int | None = None  # of a worker
        self.backlog = 0
        self.takings: dict[str, tuple[int, int]] = {}  # by market, in millionths
        self._outcomes = Counter[str]()
        self.possible_losses = Counter(dict.fromkeys(_LOSSES, 0))
        self.partitions = PartitionWatch()
        self._reconnections = 0
        self._latencies = Latencies()

    @property
    def ready(self) -> bool:
        inbox = self.answering
        return inbox is not None and not inbox.failure

    def count_reconnection(self) -> None:
        self._reconnections += 1

    def count_answers(self, answers: Answers) -> None:
        self._outcomes.update(answers.outcomes)
        self.takings |= answers.takings

    def count_latencies(self, deliveries: Sequence[Delivery]) -> None:
        now_s = time.monotonic()
        for delivery in deliveries:
            self._latencies.add(now_s - delivery.received_s)

    def collect(self) -> Iterator["Metric"]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

        events = CounterMetricFamily("datapricer_events", "Events answered, by outcome.", labels=["outcome"])
        for outcome, count in by_outcome(self._outcomes).items():
            events.add_metric([outcome], count)
        yield events
        meaning = "Times that events or an answer may have been lost at the broker."
        losses = CounterMetricFamily("datapricer_possible_losses", meaning, labels=["cause"])
        for cause in _LOSSES:
            losses.add_metric([cause], self.possible_losses[cause])
        yield losses
        meaning = "Times that a market turned up on another partition than before."
        yield CounterMetricFamily("datapricer_partition_changes", meaning, self.partitions.changes)
        yield from money(self.takings.copy())
        meaning = "From receiving a message to the confirmation of its answers."
        buckets, sum_s = self._latencies.buckets(), self._latencies.sum_s
        yield HistogramMetricFamily("datapricer_latency_seconds", meaning, buckets, sum_s)
        yield GaugeMetricFamily("datapricer_backlog", "Messages known to be waiting.", self.backlog)
        if self.shards is not None:
            yield GaugeMetricFamily("datapricer_shards", "Shards in use that this worker owns.", self.shards)
        yield GaugeMetricFamily("datapricer_ready", "1 while subscribed and able to answer.", self.ready)
        yield CounterMetricFamily(
            "datapricer_reconnections", "Connections lost or not made.", self._reconnections
        )

    @contextmanager
    def served(self, host: str, port: int) -> Iterator[None]:
        from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

        monitor, registry = self, CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)

        class Handler(BaseHTTPRequestHandler):
            timeout = 10

            def do_GET(self) -> None:
                match self.path.partition("?")[0]:
                    case "/healthz":
                        status, body = 200, b"ok\n"
                    case "/readyz":
                        status, body = (200, b"ready\n") if monitor.ready else (503, b"not ready\n")
                    case "/metrics":
                        status, body = 200, generate_latest(registry)
                    case _:
                        status, body = 404, b"try /healthz, /readyz or /metrics\n"
                self.send_response(status)
                self.send_header("Content-Type", CONTENT_TYPE)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *_: object) -> None:
                """Probes would drown the log."""

        class Server(ThreadingHTTPServer):
            address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

            def handle_error(self, *_: object) -> None:
                """A client that hangs up is no news."""

        try:
            server = Server((host, port), Handler)
        except OSError as error:
            raise BrokerError(f"cannot serve HTTP on {host}:{port}: {error.strerror}") from None
        with server:
            threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
            try:
                yield
            finally:
                server.shutdown()
