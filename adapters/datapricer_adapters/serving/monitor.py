"""Health, readiness and Prometheus metrics."""

import socket
import threading
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import accumulate
from typing import TYPE_CHECKING

from datapricer.events import OUTCOMES, PAYMENTS, Answers, to_decimal

from ..brokers.base import BrokerError, Delivery, Inbox

if TYPE_CHECKING:
    from prometheus_client import Metric

# Apart, since a counter must never fall.
_TAKINGS = {"revenue": "A market's revenue before refunds", "refunds": "What a market has refunded"}
_LOSSES = ("session_lost", "session_expires", "old_topic", "answer_too_large")
_BOUNDS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, float("inf"))


class Monitor:
    """Plain counts, turned into metrics only when they are asked for: the loop pays for no locks."""

    def __init__(self) -> None:
        self.answering: Inbox | None = None  # the connection that it is working on, if all is well
        self.shards: int | None = None  # of a worker
        self.backlog = 0
        self.takings: dict[str, tuple[int, int]] = {}  # by market, in millionths
        self._outcomes = Counter(dict.fromkeys(OUTCOMES, 0))
        self.possible_losses = Counter(dict.fromkeys(_LOSSES, 0))
        self._reconnections = 0
        self._latencies = [0] * len(_BOUNDS_S)
        self._latency_sum_s = 0.0

    @property
    def ready(self) -> bool:
        inbox = self.answering
        return inbox is not None and not inbox.failure

    def count_reconnection(self) -> None:
        self._reconnections += 1

    def count_answers(self, answers: Answers) -> None:
        self._outcomes.update(answers.outcomes)
        self._outcomes["applied"] += sum(self._outcomes.pop(kind, 0) for kind in PAYMENTS)
        self.takings |= answers.takings

    def count_latencies(self, deliveries: Sequence[Delivery]) -> None:
        now_s = time.monotonic()
        for delivery in deliveries:
            self._latencies[bisect_left(_BOUNDS_S, now_s - delivery.received_s)] += 1
            self._latency_sum_s += now_s - delivery.received_s

    def collect(self) -> Iterator["Metric"]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

        events = CounterMetricFamily("datapricer_events", "Events answered, by outcome.", labels=["outcome"])
        for outcome in OUTCOMES:
            events.add_metric([outcome], self._outcomes[outcome])
        yield events
        meaning = "Times that events or an answer may have been lost at the broker."
        losses = CounterMetricFamily("datapricer_possible_losses", meaning, labels=["cause"])
        for cause in _LOSSES:
            losses.add_metric([cause], self.possible_losses[cause])
        yield losses
        takings = self.takings.copy()
        for part, (name, meaning) in enumerate(_TAKINGS.items()):
            money = CounterMetricFamily(f"datapricer_{name}", f"{meaning}, as a float.", labels=["market"])
            for market, amounts in takings.items():
                money.add_metric([market], float(to_decimal(amounts[part])))
            yield money
        buckets = list(
            zip(
                (str(bound).replace("inf", "+Inf") for bound in _BOUNDS_S),
                accumulate(self._latencies),
                strict=True,
            )
        )
        meaning = "From receiving a message to the confirmation of its answers."
        yield HistogramMetricFamily("datapricer_latency_seconds", meaning, buckets, self._latency_sum_s)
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
                self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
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
