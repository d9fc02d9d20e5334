"""Server-sent prices."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from datapricer import Engine
from datapricer.views import audience, follower
from datapricer_adapters.web import streams
from web import ONLY_EU, OPERATOR, READER, SHOP, bearer, hosted, prices_of


def datasets(numbers, **more):
    return [{"id": number, "values": {"larkfield": 0.01}} | more for number in numbers]


async def first(count, prices):
    return [await anext(prices) for _ in range(count)]


async def test_a_stream_begins_now_or_resumes_and_has_only_its_markets_prices(api, engine):
    await engine.submit_many(SHOP)
    async with api.stream("GET", "prices", headers=bearer(READER)) as live:
        assert live.headers["content-type"] == "text/event-stream"
        await engine.submit_many(SHOP, market="eu")
        answers = (
            await api.post("events", json=[*datasets([1]), {"type": "period", "id": 1}, *datasets([2])])
        ).json()
        seen = await first(2, prices_of(live))
    assert [(seq, answer["id"]) for seq, answer in seen] == [(4, "1"), (6, "2")]
    assert list(seen[0][1]) == list(answers[0])
    for headers, seqs in (({}, [3, 4, 6]), ({"Last-Event-ID": "4"}, [6])):
        async with api.stream("GET", "prices?after=0", headers=headers) as resumed:
            assert [seq for seq, _ in await first(len(seqs), prices_of(resumed))] == seqs


async def test_clients_get_every_price_of_another_writer_once_and_in_order(store):
    async with AsyncExitStack() as stack:
        own, other = [await stack.enter_async_context(Engine(store, shared=True)) for _ in range(2)]
        api = await stack.enter_async_context(hosted(own))
        await other.submit_many(SHOP[:1])
        readers = []
        for start in range(0, 1500, 300):
            reply = await stack.enter_async_context(api.stream("GET", "prices?after=0"))
            readers.append(asyncio.create_task(first(1500, prices_of(reply))))
            await other.submit_many(datasets(range(start, start + 300)))
        for seen in await asyncio.gather(*readers):
            assert [seq for seq, _ in seen] == list(range(2, 1502))


async def test_a_client_that_reads_nothing_holds_little_and_delays_nobody_nor_a_stop(engine, monkeypatch):
    sizes, real = [], audience.read_page

    def read_page(*given):
        page = real(*given)
        sizes.append(len(page.prices))
        return page

    monkeypatch.setattr(audience, "read_page", read_page)
    await engine.submit_many(SHOP[:1])
    async with hosted(engine) as api:
        request = (
            f"GET /v1/markets/default/prices?after=0 HTTP/1.1\nHost: x\nAuthorization: Bearer {OPERATOR}\n\n"
        )
        reader, stuck = await api.raw(request)
        await reader.readline()
        for start in range(0, 400, 50):  # 40 MB
            await engine.submit_many(datasets(range(start, start + 50), meta={"text": "x" * 100_000}))
        async with api.stream("GET", "prices") as live:
            await api.post("events", json=datasets(["last"]))
            assert (await anext(prices_of(live)))[1]["id"] == "last"
        while (before := len(sizes)) and not await asyncio.sleep(0.3) and len(sizes) > before:
            pass
        assert max(sizes) < 2**18
        assert sum(sizes) < 20e6  # what the sockets' buffers take
    stuck.transport.abort()


async def test_one_token_cannot_take_all_the_streams(api, monkeypatch):
    monkeypatch.setattr(streams, "MAX_FOR_A_TOKEN", 2)
    monkeypatch.setattr(streams, "MAX_CLIENTS", 3)
    monkeypatch.setattr(streams, "SURE_FOR_A_TOKEN", 1)

    async def statuses(*tokens):
        async with AsyncExitStack() as stack:
            opened = (api.stream("GET", "/v1/markets/eu/prices", headers=bearer(token)) for token in tokens)
            return [(await stack.enter_async_context(each)).status_code for each in opened]

    tokens = READER, READER, READER, OPERATOR, OPERATOR, ONLY_EU
    assert await statuses(*tokens) == [200, 200, 503, 200, 503, 200]
    while await statuses(READER, READER) != [200, 200]:  # the places of those who have left come free
        await asyncio.sleep(0.02)


async def test_a_client_that_is_dropped_before_its_first_price_knows_where_to_resume(api, engine):
    await engine.submit_many(SHOP)
    async with api.stream("GET", "prices") as dropped:
        assert await anext(dropped.aiter_bytes()) == b": prices after seq 3\nid: 3\n\n"
    await engine.submit_many(datasets(["meanwhile"]))
    async with api.stream("GET", "prices", headers={"Last-Event-ID": "3"}) as resumed:
        assert (await anext(prices_of(resumed)))[1]["id"] == "meanwhile"


def lose_after(seq, server, url):
    """As a failover to a replica that was behind does."""
    server.sql(
        f"DELETE FROM entries WHERE seq > {seq}; DELETE FROM snapshots; UPDATE markets SET seq = {seq}", url
    )


@pytest.mark.parametrize(("passed", "kept", "resume"), [(2, 4, 4), (0, 2, 0)], ids=["heard", "only began at"])
@pytest.mark.parametrize("reused", [0, 5])
async def test_a_stream_ends_when_the_state_loses_what_it_passed(
    calm_postgres, caplog, passed, kept, resume, reused
):
    url = calm_postgres.url()
    async with Engine(url) as engine, hosted(engine) as api:
        await engine.submit_many(SHOP)
        async with api.stream("GET", "prices") as live:
            lines = live.aiter_lines()
            for number in range(passed):
                await engine.submit_many(datasets([number]))
                while not (await anext(lines)).startswith("data:"):
                    pass
            lose_after(kept, calm_postgres, url)
            await engine.submit_many(datasets(range(100, 100 + reused)))
            rest = [line async for line in lines if line]
        assert rest[-1] == f"id: {resume}"
        assert not [line for line in rest if line.startswith("data:")]
    assert f"market 'default' has lost event {3 + passed}" in caplog.text


async def test_a_client_that_resumes_past_the_end_gets_the_prices_that_reuse_its_seqs(api, engine, caplog):
    await engine.submit_many(SHOP)
    async with api.stream("GET", "prices", headers={"Last-Event-ID": "9"}) as resumed:
        await engine.submit_many(datasets(range(7)))
        assert (await anext(prices_of(resumed)))[0] == 4
    assert "resumes after seq 9, but market 'default' ends at 3" in caplog.text


async def test_a_stream_that_lost_its_start_goes_back_only_a_little(calm_postgres):
    url = calm_postgres.url()
    async with Engine(url) as engine, hosted(engine) as api:
        await engine.submit_many([SHOP[0], *datasets(range(999))])
        async with api.stream("GET", "prices") as live:
            lose_after(990, calm_postgres, url)
            assert (await live.aread()).endswith(b"id: 984\n\n")


async def test_a_stream_leaps_over_events_that_are_no_prices(api, engine, monkeypatch):
    reads, real = [], audience.read_page
    monkeypatch.setattr(audience, "read_page", lambda *given: reads.append(1) or real(*given))
    monkeypatch.setattr(follower, "_LEAP", 4000)
    buyers = [{"type": "buyer", "id": number, "budget": 1} for number in range(10_000)]
    await engine.submit_many([*SHOP, *buyers, *datasets([1])])
    async with api.stream("GET", "prices?after=0") as reply:
        assert [seq for seq, _ in await first(2, prices_of(reply))] == [3, 10_004]
    assert len(reads) == 4


async def test_a_quiet_stream_says_that_it_is_still_there(api, engine, monkeypatch):
    monkeypatch.setattr(audience, "_QUIET_S", 0)
    await engine.submit_many(SHOP)
    async with api.stream("GET", "prices") as quiet:
        lines = quiet.aiter_lines()
        assert [await anext(lines) for _ in range(4)] == [": prices after seq 3", "id: 3", "", ":"]
