"""No engine gives a price that the synchronous standby lacks."""

import asyncio
from contextlib import closing, contextmanager

import pytest

from brokers import wait_for
from datapricer import Engine, StateError, StateReader
from datapricer.browsing import Browser
from datapricer.events.answers import read_decision
from datapricer.journal import Selection, patience
from datapricer.journal.postgres import connection
from peers import eventually
from postgres import Proxy, running
from test_sharing import BUYER, as_one_engine

DATASET = {"id": "d", "values": {"acme": 7}}
WAITING = "SELECT pid, backend_xid FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
# A commit then leaves what a cancelled wait does: an entry that shows, and that the standby may lack.
SKIP_THE_WAIT = (
    "ALTER TABLE entries ADD CHECK (set_config('synchronous_commit', 'local', true) != '') NOT VALID"
)


class Pair:
    def __init__(self, primary, standby):
        self.primary, self.standby = primary, standby
        primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'")
        primary.sql("SELECT pg_reload_conf()")
        self._wait_until_synchronous()

    def _wait_until_synchronous(self):
        wait_for(lambda: self.primary.sql("SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'"))

    @contextmanager
    def standby_down(self):
        self.standby.crash()
        try:
            yield
        finally:
            self.standby.start()
            self._wait_until_synchronous()

    async def waiting_session(self, call, *, other_than=None):
        """The process and the transaction in which the call waits for the standby."""
        await eventually(lambda: call.done() or self.primary.sql(WAITING) not in ([], [other_than]))
        assert not call.done()
        [session] = self.primary.sql(WAITING)
        return session


@contextmanager
def running_pair():
    with running() as primary, running(standby_of=primary) as standby:
        yield Pair(primary, standby)


@pytest.fixture(scope="module")
def pair():
    with running_pair() as made:
        yield made


async def with_a_buyer(url):
    async with Engine(url) as engine:
        await engine.submit(BUYER)
    return url


async def price_elsewhere(url):
    async with Engine(url) as engine:
        return await engine.submit(DATASET)


@pytest.mark.parametrize("ending", ["restart", "pg_cancel_backend", "pg_terminate_backend"])
@pytest.mark.parametrize("pooled", [False, True], ids=["direct", "pgbouncer"])
async def test_a_commit_whose_wait_is_cut_short_waits_again(pair, ending, pooled):
    hushed = "&options=-cclient_min_messages%3Derror"
    url = await with_a_buyer(pair.primary.pooled_url() if pooled else pair.primary.url() + hushed)
    async with Engine(url) as engine:
        with pair.standby_down():
            call = asyncio.create_task(engine.submit(DATASET))
            first = await pair.waiting_session(call)
            if ending == "restart":
                pair.primary.crash()
                pair.primary.start()
            else:
                pair.primary.sql(f"SELECT {ending}({first[0]})")
            await pair.waiting_session(call, other_than=first)
        answer = await call
    assert (answer.duplicate, as_one_engine(url)[1:]) == (False, [answer])


async def test_a_commit_waits_though_the_default_is_local(pair):
    url = await with_a_buyer(pair.primary.url())
    async with Engine(f"{url}&options=-csynchronous_commit%3Dlocal") as engine:
        with pair.standby_down():
            call = asyncio.create_task(engine.submit(DATASET))
            await pair.waiting_session(call)
        assert (await call).price == 7


async def retry(engine):
    return (await engine.submit(DATASET)).price


async def look_up(engine):
    return (await engine.decision("d")).price


async def explain(engine):
    return (await engine.explain("d")).decision.price


async def follow(engine):
    return (await anext(engine.decisions(market="default", after=0))).price


async def browse(engine):
    [entry] = (await Browser(engine).page(Selection("default", ("dataset",), past=1, most=5))).entries
    return read_decision(entry.answer).price


@pytest.mark.parametrize("read", [retry, look_up, explain, follow, browse])
async def test_another_engine_waits_before_it_gives_an_unconfirmed_price(pair, read):
    url = await with_a_buyer(pair.primary.url())
    pair.primary.sql(SKIP_THE_WAIT, url)
    async with Engine(url) as engine:
        with pair.standby_down():
            await price_elsewhere(url)
            call = asyncio.create_task(read(engine))
            await pair.waiting_session(call)
        assert await call == 7


@pytest.mark.long
async def test_the_wait_has_an_end_and_the_state_stays_readable(pair, monkeypatch):
    url = await with_a_buyer(pair.primary.url())
    async with Engine(url) as engine:
        confirmed = await engine.price("confirmed", values={"acme": 1})
        pair.primary.sql(SKIP_THE_WAIT, url)
        with pair.standby_down(), monkeypatch.context() as patch:
            await price_elsewhere(url)
            assert (await engine.totals()).datasets == 2
            assert await engine.decision("confirmed") == confirmed
            with StateReader(url) as reader:
                assert len(list(reader.answers())) == 3

            patch.setattr(patience, "WAIT_S", 0.5)
            patch.setattr(connection, "_SILENCE_S", 1.5)
            for _ in range(2):
                with pytest.raises(StateError, match=r"in vain for the synchronous standby.*safe to repeat"):
                    await engine.submit(DATASET)
            assert len(pair.primary.sql(WAITING)) == 1
        assert (await engine.submit(DATASET)).duplicate


async def test_engines_that_take_turns_commit_nothing_but_their_batches(pair):
    url = await with_a_buyer(pair.primary.url())
    empty_commits = "SELECT pg_relation_size('rejections') > 0"
    async with Engine(url) as one, Engine(url) as other:
        for number, engine in enumerate([one, other] * 3):
            await engine.price(number, values={"acme": 1})
            assert (await engine.decision(number)).price == 1
        assert pair.primary.sql(empty_commits, url) == [(False,)]
        await one.decision(5)
        assert pair.primary.sql(empty_commits, url) == [(True,)]


@pytest.mark.long
async def test_a_price_that_a_failover_loses_while_it_is_awaited_is_not_given():
    with running_pair() as pair, closing(Proxy(pair.primary.port)) as proxy:
        url = await with_a_buyer(pair.primary.url(proxy.port))
        pair.primary.sql(SKIP_THE_WAIT, url)
        async with Engine(url) as engine:
            pair.standby.crash()
            await price_elsewhere(url)
            call = asyncio.create_task(engine.decision("d"))
            await pair.waiting_session(call)
            pair.standby.start("primary_conninfo=").sql("SELECT pg_promote()")
            proxy.target = pair.standby.port
            pair.primary.crash()
            with pytest.raises(StateError, match=r"restarted or replaced.*safe to repeat"):
                await call
            assert await engine.decision("d") is None
