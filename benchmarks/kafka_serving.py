"""Durable pricing on a real Kafka broker against consumers that only echo; two engines against one; latency.

It starts Kafka and PostgreSQL on loopback, as the tests do. `make kafka` fetches the broker.
"""

import asyncio
import itertools
import multiprocessing
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import orjson
from confluent_kafka import Consumer, Producer, TopicPartition

from datapricer import Engine
from datapricer.engine import exchange
from harness import percentiles_ms, print_machine, print_table
from serving import DATASETS, latencies, register

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from brokers import Served, wait_for
from kafka_server import LEAVES, KafkaServer
from postgres import Postgres

Contender = Callable[[KafkaServer, str], AbstractContextManager[None]]  # it is given a prefix

PARTITIONS, MESSAGES, ROUNDS, LONGEST_S = 4, 100_000, 3, 15
MARKETS = [f"m{number}" for number in range(8)]  # two on each partition
_prefixes = (f"run{number}" for number in itertools.count())


def batched_echo(servers: str, prefix: str) -> None:
    """The same client, with the same promises: confirmed by all replicas, and only then committed."""
    settings = {"bootstrap.servers": servers, "log_level": 0}
    reading = {"auto.offset.reset": "earliest", "enable.auto.commit": False, "fetch.queue.backoff.ms": 10}
    consumer = Consumer(settings | reading | {"group.id": prefix})
    producer = Producer(settings | {"enable.idempotence": True, "partitioner": "murmur2_random"})
    consumer.subscribe([f"{prefix}.events"])
    prices = f"{prefix}.prices"
    while True:
        batch = consumer.consume(1024, 0.05)
        for record in batch:
            producer.produce(prices, record.value(), record.key())
        if batch:
            producer.flush()
            consumer.commit(asynchronous=True)


def faststream_echo(servers: str, prefix: str) -> None:
    from faststream.confluent import KafkaBroker

    app = KafkaBroker(servers, logger=None, acks="all", linger_ms=0)

    @app.subscriber(f"{prefix}.events", group_id=prefix, auto_offset_reset="earliest")
    @app.publisher(f"{prefix}.prices")
    async def echo(event: Any) -> Any:
        return event

    async def run() -> None:
        await app.start()
        await asyncio.Event().wait()

    asyncio.run(run())


@contextmanager
def echoing(echo: Callable[[str, str], None], server: KafkaServer, prefix: str) -> Iterator[None]:
    process = multiprocessing.get_context("spawn").Process(
        target=echo, args=(f"127.0.0.1:{server.port}", prefix)
    )
    process.start()
    try:
        wait_for(lambda: members_at_work(server, prefix) == 1)
        yield
    finally:
        process.kill()
        process.join()


def members_at_work(server: KafkaServer, group: str) -> int:
    described = server.admin.describe_consumer_groups([group])[group]
    if described.exception():
        return 0
    return sum(bool(member.assignment.topic_partitions) for member in described.result().members)


@contextmanager
def pricing(postgres: Postgres | None, engines: int, server: KafkaServer, prefix: str) -> Iterator[None]:
    state = postgres.url() if postgres else str(server.folder / f"{prefix}.db")
    asyncio.run(register(state, MARKETS))
    arguments = [server.url, "--state", state, "--prefix", prefix, "--client-id", prefix]
    with ExitStack() as stack:
        for _ in range(engines):
            served = Served(server.folder, arguments)
            stack.callback(served.end)
            served.ready()
        wait_for(lambda: members_at_work(server, prefix) == engines)
        yield


def backlog() -> Iterator[tuple[int, bytes]]:
    """The markets take turns. Each event comes with its market's number."""
    for number, dataset in zip(range(MESSAGES), itertools.cycle(DATASETS)):
        yield number % len(MARKETS), orjson.dumps(orjson.loads(dataset) | {"id": f"d{number}"})


def rate(server: KafkaServer, contender: Contender) -> float:
    """Answers a second that reach the broker while a backlog is worked off, leaving out the first fifth.

    The backlog is one transaction, so that it appears all at once, when every consumer has its partitions.
    """
    prefix = next(_prefixes)
    server.create(*(f"{prefix}.{leaf}" for leaf in LEAVES), partitions=PARTITIONS)
    watcher = Consumer(server.settings | {"group.id": "watcher"})
    prices = [TopicPartition(f"{prefix}.prices", number) for number in range(PARTITIONS)]
    with contender(server, prefix):
        producer = server.producer(transactional_id=prefix, queue_buffering_max_messages=0)
        producer.init_transactions()
        producer.begin_transaction()
        for number, event in backlog():
            producer.produce(f"{prefix}.events", event, MARKETS[number], number % PARTITIONS)
        producer.commit_transaction()
        marks, deadline = [(0, time.perf_counter())], time.perf_counter() + LONGEST_S
        while marks[-1][0] < MESSAGES and time.perf_counter() < deadline:
            time.sleep(0.04)
            done = sum(watcher.get_watermark_offsets(partition)[1] for partition in prices)
            marks.append((done, time.perf_counter()))
    watcher.close()
    last, end = marks[-1]
    first, start = next(mark for mark in marks if mark[0] >= last / 5)
    return (last - first) / (end - start)


async def rate_without_a_broker(state: str) -> float:
    """The most that serving could reach: the same batches, handed straight to the engine."""
    await register(state, MARKETS)
    events = list(backlog())
    batches = [sorted(events[first : first + 1024], key=itemgetter(0)) for first in range(0, MESSAGES, 1024)]
    columns = [([event for _, event in batch], [MARKETS[number] for number, _ in batch]) for batch in batches]
    async with Engine(state) as engine:
        start = time.perf_counter()
        for messages, markets in columns:
            await exchange(engine, messages, markets)
        return MESSAGES / (time.perf_counter() - start)


def rates(server: KafkaServer, postgres: Postgres) -> dict[str, float]:
    contenders: dict[str, Contender] = {
        "batched echo": partial(echoing, batched_echo),
        "FastStream echo": partial(echoing, faststream_echo),
        "datapricer, state file": partial(pricing, None, 1),
        "datapricer, PostgreSQL": partial(pricing, postgres, 1),
        "two engines, PostgreSQL": partial(pricing, postgres, 2),
    }
    best = dict.fromkeys([*contenders, "no broker, state file"], 0.0)
    for number in range(ROUNDS):
        alone = asyncio.run(rate_without_a_broker(str(server.folder / f"alone{number}.db")))
        best["no broker, state file"] = max(best["no broker, state file"], alone)
        for name, contender in contenders.items():
            best[name] = max(best[name], rate(server, contender))
    return best


def latency_rows(server: KafkaServer) -> Iterator[list[str]]:
    asyncio.run(register(str(server.folder / "state.db"), ["default"]))
    served = Served(server.folder, [server.url, "--state", "state.db"]).ready()
    try:
        for per_s, datasets in ((50, DATASETS[:500]), (5000, DATASETS[500:])):
            yield [f"{per_s:,}", *percentiles_ms(asyncio.run(latencies(server, datasets, per_s)))]
    finally:
        served.end()


def main(server: KafkaServer, postgres: Postgres) -> None:
    best = rates(server, postgres)
    baselines = ["batched echo", "FastStream echo", "datapricer, PostgreSQL"]
    rows = (
        [name, f"{per_s:,.0f}", *(f"{per_s / best[baseline]:.2f}x" for baseline in baselines)]
        for name, per_s in best.items()
    )
    print_table("Working off a backlog", ["consumer", "events a second", *baselines], rows)
    print_table("From publish to price", ["events a second", "p50 (ms)", "p99 (ms)"], latency_rows(server))


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as servers:
        kafka, database = KafkaServer(Path(folder) / "broker", java_options=()), Postgres(durable=True)
        servers.callback(kafka.stop, signal.SIGKILL)
        servers.callback(database.remove)
        main(kafka.start(), database.start())
