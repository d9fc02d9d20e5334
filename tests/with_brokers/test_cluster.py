"""Workers as processes on three real servers, under load, while one thing after another is killed."""

import asyncio
import json
import random
import signal
import subprocess
import threading
import time
from base64 import b64decode
from contextlib import closing, suppress

import pytest

from brokers import wait_for
from cluster import Tenant
from datapricer_adapters import Broker, Service, replay
from datapricer_adapters.brokers import open_link
from datapricer_adapters.brokers.base import Lost, each
from datapricer_adapters.brokers.nats.streams import message_of
from model import random_events, unmarked
from support import COMMAND, exact, read_lines

pytestmark = pytest.mark.long

MARKETS = [f"m{number}" for number in range(8)]
LEASE = ["--lease", 3]


class Load:
    """`publish`, fed random events until the fault is over; and every answer that anyone could hear."""

    def __init__(self, cluster, folder, seed):
        self.cluster, self.folder = cluster, folder
        self._events, self._sent = (
            random_events(random.Random(seed), 40_000, markets=MARKETS, catalogue=True),
            0,
        )
        self._enough = threading.Event()
        command = [*COMMAND, "publish", "-", "--to", cluster.url, "--out", folder / "live"]
        with (folder / "publish.log").open("wb") as log:
            self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
        self._feeder = threading.Thread(target=self._feed)
        self._feeder.start()

    def _feed(self):
        with suppress(BrokenPipeError), self.process.stdin as pipe:
            while self._sent < len(self._events) and not self._enough.wait(0.1):
                lines = [json.dumps(event) + "\n" for event in self._events[self._sent : self._sent + 100]]
                pipe.write("".join(lines).encode())
                pipe.flush()
                self._sent += len(lines)

    def stop(self):
        self._enough.set()
        self.process.kill()
        self.process.wait()
        self._feeder.join()

    def check(self, write, cli):
        """Every event is answered, no dataset has two prices, and the prices are a replay's."""
        assert self._sent < len(self._events), "the load ended before the fault did"
        self._enough.set()
        self._feeder.join()
        assert self.process.wait(120) == 1, (self.folder / "publish.log").read_text()[-2000:]
        replay(write("log", self._events[: self._sent]), out=self.folder / "calm")
        expected = unmarked(read_lines(self.folder / "calm"))
        assert unmarked(read_lines(self.folder / "live")) == expected
        accepted = {json_of(answer) for answer in expected if answer["type"] != "rejected"}
        heard = unmarked(published(self.cluster))
        assert {json_of(answer) for answer in heard if answer["type"] != "rejected"} == accepted
        stored = cli("export", "--answers", "--state", self.cluster.url).stdout.splitlines()
        assert sorted(map(json_of, map(exact, stored))) == sorted(accepted)
        assert cli("verify", "--state", self.cluster.url).exit_code == 0


def json_of(answer):
    return json.dumps(answer, default=str)


def published(cluster):
    """Through the stream's leader. Making a consumer, with a server down, would take an election."""

    async def read():
        answers = []
        async with open_link(Broker(cluster.url)) as link:
            count = (await link.api("STREAM.INFO.datapricer-answers"))["state"]["last_seq"]
            for first in range(1, count + 1, 200):
                seqs = range(first, min(first + 200, count + 1))
                answers += await each(message_of(link, "datapricer-answers", {"seq": seq}) for seq in seqs)
        return [exact(data) for _, data in answers]

    def attempt():
        with suppress(Lost):
            return asyncio.run(read())

    return wait_for(attempt)


def shards(worker):
    return worker.metrics().get("datapricer_shards")


def working(*workers):
    """Wait until each has answered some more."""
    marks = [worker.answered() for worker in workers]
    wait_for(lambda: all(w.answered() > mark + 200 for w, mark in zip(workers, marks, strict=True)))


@pytest.fixture
def busy(cluster, serve, tmp_path, request):
    """Two workers, started before their cluster, that share eight markets under load."""
    workers = [serve(cluster.url, "--shared", *LEASE) for _ in range(2)]
    wait_for(lambda: all("no connection" in worker.err.read_text() for worker in workers))
    cluster.start()
    for worker in workers:
        worker.ready()
    load = Load(cluster, tmp_path, request.node.name)
    try:
        wait_for(lambda: list(map(shards, workers)) == [4, 4])
        working(*workers)
        yield *workers, load
    finally:
        load.stop()


@pytest.mark.parametrize("retention", ["workqueue", "limits"])
async def test_a_lone_engine_waits_for_its_consumers_next_leader(cluster, engine, retention):
    tenant = Tenant(cluster.start())
    with closing(tenant.journal()) as journal:
        journal.markets()  # which waits for a leader
    for name, subjects in (("IN", [tenant.topics.events]), ("OUT", tenant.topics.answers())):
        config = {"name": name, "subjects": subjects, "num_replicas": 3}
        tenant.ask(
            "api", f"STREAM.CREATE.{name}", config | ({"retention": retention} if name == "IN" else {})
        )

    def lone_leader():
        """Of the consumer, once it leads nothing else."""
        streams, meta = cluster.streams(), cluster.report("a", "jsz")["meta_cluster"].get("leader")
        [name] = tenant.ask("api", "CONSUMER.NAMES.IN")["consumers"]
        leader = tenant.ask("api", f"CONSUMER.INFO.IN.{name}")["cluster"].get("leader")
        if not (leader and meta and streams.keys() >= {"IN", "OUT"}):
            return None
        led = [stream for stream in ("IN", "OUT") if streams[stream]["cluster"]["leader"] == leader]
        if leader == meta:
            tenant.ask("api", f"CONSUMER.LEADER.STEPDOWN.IN.{name}")
        for stream in led:
            tenant.ask("api", f"STREAM.LEADER.STEPDOWN.{stream}")
        return leader != meta and not led and leader

    def settled():
        with suppress(Lost):
            return lone_leader()

    def answered(id):
        """The number of answers published, once this event has its own."""
        tenant.ask("store", tenant.topics.of("default", "events"), b'{"id": "%s", "values": {}}' % id)
        last = {"last_by_subj": tenant.topics.of("default", "prices")}
        wait_for(lambda: tenant.ask("api", "STREAM.INFO.OUT")["state"]["messages"])
        wait_for(lambda: id in b64decode(tenant.ask("api", "STREAM.MSG.GET.OUT", last)["message"]["data"]))
        return tenant.ask("api", "STREAM.INFO.OUT")["state"]["messages"]

    for count, id in enumerate((b"first", b"second"), 1):  # so that the consumer's name is not a newcomer's
        async with Service(engine, cluster.url, prefix=tenant.prefix):
            assert await asyncio.to_thread(answered, id) == count
    cluster.kill(wait_for(settled))
    async with Service(engine, cluster.url, prefix=tenant.prefix):
        assert await asyncio.to_thread(answered, b"after") == 3


def test_a_worker_is_killed(busy, cluster, write, cli, tmp_path):
    doomed, survivor, load = busy
    doomed.end(signal.SIGKILL)
    wait_for(lambda: shards(survivor) == 8)
    working(survivor)
    load.check(write, cli)
    assert [stream["config"]["num_replicas"] for stream in cluster.streams().values()] == [3] * 4
    assert not list(tmp_path.glob("*.db*"))


def test_a_worker_is_paused_past_its_lease_and_wakes_up(busy, write, cli):
    sleeper, other, load = busy
    sleeper.process.send_signal(signal.SIGSTOP)
    try:
        wait_for(lambda: shards(other) == 8)
        working(other)
    finally:
        sleeper.process.send_signal(signal.SIGCONT)
    wait_for(lambda: shards(other) == shards(sleeper) == 4)
    working(sleeper, other)
    load.check(write, cli)


@pytest.mark.parametrize("stream", ["datapricer-journal", "datapricer-events"])
def test_a_streams_leader_is_killed(busy, cluster, write, cli, stream):
    *workers, load = busy
    cluster.kill(cluster.leader(stream))
    time.sleep(1)  # what was on its way has come by then
    working(*workers)
    load.check(write, cli)


def test_all_workers_are_restarted(busy, cluster, serve, write, cli):
    killed, stopped, load = busy
    killed.end(signal.SIGKILL)
    assert stopped.end() == 0
    working(*[serve(cluster.url, "--shared", *LEASE) for _ in range(2)])
    load.check(write, cli)


def test_without_a_quorum_workers_are_not_ready_and_then_carry_on(busy, cluster, write, cli):
    *workers, load = busy
    cluster.kill("ab")
    wait_for(lambda: all(worker.get("/readyz")[0] == 503 for worker in workers))
    answered = [worker.answered() for worker in workers]
    time.sleep(3)
    assert [(w.get("/readyz")[0], w.get("/healthz")[0], w.answered()) for w in workers] == [
        (503, 200, count) for count in answered
    ]
    cluster.start("a")
    working(*(worker.ready() for worker in workers))
    load.check(write, cli)


def test_a_worker_waits_for_a_stream_that_is_offline(cluster, serve):
    with closing(Tenant(cluster.start()).journal()) as journal:
        journal.markets()  # which waits for a leader
    subjects = [f"datapricer.*.{leaf}" for leaf in ("prices", "applied", "rejected")]
    Tenant(cluster).ask("api", "STREAM.CREATE.MINE", {"name": "MINE", "subjects": subjects}, 30)
    home = cluster.leader("MINE")
    cluster.processes[home].terminate()
    cluster.processes.pop(home).wait()
    worker = serve(cluster.url, "--shared")
    wait_for(lambda: "stream is offline" in worker.err.read_text())
    cluster.start(home)
    assert "fewer replicas" in worker.ready().err.read_text()
