"""The notes follow the journal, last between starts, and are made again if they are gone or wrong."""

import asyncio
import os
import shutil
import sqlite3
import stat
import tempfile
import time
from collections import defaultdict
from contextlib import asynccontextmanager, closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from datapricer import Engine
from datapricer.browsing import LAST_SEQ, Browser, Selection
from datapricer.journal.memory import MemoryJournal
from datapricer.ledger import recovery
from datapricer.views import lists
from datapricer.views.notes import keeper, noter, rows, tables
from noting import caught_up, explained, filled, paid_by, payments_of
from web import ODD_IDS, SHOP

BOUGHT = [("storm-tracks", 400)]
TOLLS = {"id": "tolls", "values": {"larkfield": 7}}


@pytest.fixture
def notes(state):
    return Path(f"{state}-notes")


@asynccontextmanager
async def started(state, events=(), **options):
    async with Engine(state, **options) as engine:
        await engine.submit_many(events)
        browser = Browser(engine)
        try:
            yield browser
        finally:
            await browser.close()


async def noted(state, events=SHOP):
    async with started(state, events) as browser:
        await caught_up(browser)


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        return database.execute(statement).fetchall()


def fill_the_disk(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=2**40, free=100 * 2**20))


@pytest.fixture
def replayed(monkeypatch):
    """The seqs of the events that have been noted."""
    seqs, real = [], rows.Rows.add
    monkeypatch.setattr(
        rows.Rows, "add", lambda own, entry, *rest: seqs.append(entry.seq) or real(own, entry, *rest)
    )
    return seqs


@pytest.mark.parametrize("seed", range(3))
async def test_a_buyers_payments_are_those_of_her_account_and_of_the_explanations(engine, seed, monkeypatch):
    monkeypatch.setattr(noter, "_STEP_PAYMENTS", 20)
    ids, browser = await filled(engine, seed), Browser(engine)
    await caught_up(browser)
    paid = defaultdict(lambda: defaultdict(int))
    for id in ids:
        for payment in (await engine.explain(id)).payments:
            paid[payment.buyer][id] += payment.paid
    for buyer in await engine.buyer_ids():
        charges = await payments_of(browser, buyer)
        assert [charge.seq for charge in charges] == sorted({charge.seq for charge in charges}, reverse=True)
        assert -sum(charge.amount for charge in charges) == (await engine.buyer(buyer)).spent
        datasets = {charge.id: charge.subject for charge in charges if charge.type == "purchase"}
        for charge in charges:
            dataset = {
                "dataset": charge.id,
                "purchase": charge.subject,
                "refund": datasets.get(charge.subject),
            }
            paid[buyer][dataset[charge.type]] += charge.amount
        assert not any(paid[buyer].values())
        holds = await browser.holds("default", buyer, slice(None))
        assert sum(amount for _, amount in holds) == (await engine.buyer(buyer)).held


async def test_any_text_stays_text(engine):
    await engine.change_settings("s", sales="reported")
    for id in ODD_IDS:
        await engine.add_buyer(id, 10)
        await engine.price(id, values={id: 3})
        await engine.purchase(id, buyer=id, dataset=id)
        await engine.refund(id, purchase=id, amount=1)
    browser = Browser(engine)
    for id in ODD_IDS:
        assert await paid_by(browser, id) == [(id, -1), (id, 3)]
        assert [(each.buyer, each.paid) for each in (await explained(browser, id)).payments] == [(id, 2)]


async def test_the_trend_has_a_periods_low_point(engine):
    await engine.submit_many([*SHOP, {"type": "period", "id": 2}, {"id": "next", "values": {}}])
    assert [each.totals.residual for each in await caught_up(Browser(engine))] == [1900, 1020, 1900, 1900]


async def test_the_trend_has_each_day_with_the_figures_of_that_day(engine):
    events = [
        {"type": "settings", "id": "live", "sales": "reported"},
        SHOP[0] | {"time": "2026-03-01"},
        {"id": "maps", "values": {"larkfield": 300}, "time": "2026-03-02"},
        {"type": "purchase", "id": 1, "buyer": "larkfield", "dataset": "maps", "time": "2026-03-14"},
        {"type": "top_up", "id": 1, "buyer": "larkfield", "amount": 50, "time": "2026-03-15"},
        {"type": "refund", "id": 1, "purchase": 1, "amount": 100, "time": "2026-03-19"},
    ]
    await engine.submit_many(events)
    trend = await caught_up(Browser(engine))
    days = [(time.gmtime(each.time_s).tm_mday, each.totals.revenue, each.totals.residual) for each in trend]
    assert days == [(1, 0, 1500), (2, 0, 1500), (14, 300, 1200), (15, 300, 1250), (19, 200, 1350)]


async def test_a_long_past_is_read_in_the_background_into_an_even_trend(state, monkeypatch):
    monkeypatch.setattr(keeper, "_WAIT_S", 0)
    monkeypatch.setattr(noter, "_STEP_PAYMENTS", 70)
    events = [SHOP[0], *({"id": n, "values": {"larkfield": 1}} for n in range(1000))]
    await noted(state, events[:300])
    async with started(state, events[300:]) as browser:
        trend = await caught_up(browser)
    assert [(each.totals.datasets, each.totals.revenue, each.totals.residual) for each in trend] == [
        (n, n, 1500 - n) for n in range(0, 1001, 8)
    ]
    assert all(each.high_micros - each.low_micros == 8 * 10**6 for each in trend[1:])


@pytest.mark.parametrize("seed", range(4))
async def test_the_trend_ends_at_what_active_buyers_have_left(engine, seed, monkeypatch):
    monkeypatch.setattr(noter, "_STEP_PAYMENTS", 20)
    await filled(engine, seed)
    buyers = [await engine.buyer(id) for id in await engine.buyer_ids()]
    left = sum(buyer.residual or 0 for buyer in buyers if buyer.active)
    browser = Browser(engine)
    trend = await caught_up(browser)
    assert trend[-1].left_micros == left * 10**6
    assert (await browser.glance("default")).budgets.left == left
    assert all(each.low_micros <= each.left_micros <= each.high_micros for each in trend)


async def test_a_later_start_notes_only_what_is_new(state, replayed, monkeypatch):
    await noted(state)
    async with started(state) as browser:
        with monkeypatch.context() as patch:
            patch.delattr(recovery, "replay")
            assert await paid_by(browser, "heronbay") == BOUGHT
        await browser.engine.submit(TOLLS)
        assert await paid_by(browser, "larkfield") == [("tolls", 7), ("storm-tracks", 480)]
    assert replayed == [1, 2, 3, 4]


@pytest.mark.parametrize("idle_s", [0, 300])
async def test_any_number_of_markets_are_noted_once_and_unknown_ones_not_at_all(
    state, notes, replayed, monkeypatch, idle_s
):
    monkeypatch.setattr(noter, "IDLE_S", idle_s)
    markets = [f"m{number}" for number in range(20)]
    async with started(state) as browser:
        assert await browser.trend("unknown") == ([], 1)
        assert not notes.exists()
        for events in (SHOP, [TOLLS]):
            for market in markets:
                await browser.engine.submit_many(events, market=market)
                assert await paid_by(browser, "heronbay", market) == BOUGHT
    assert len(replayed) == 4 * len(markets)


def cut_short(path):
    os.truncate(path, path.stat().st_size // 2)


def spoil_pages(path):
    data = path.read_bytes()
    path.write_bytes(data[:8192] + b"\xaa" * (len(data) - 8192))


HARMS = {
    "deleted": Path.unlink,
    "emptied": lambda path: path.write_bytes(b""),
    "overwritten": lambda path: path.write_bytes(b"no database" * 999),
    "cut short": cut_short,
    "pages spoiled": spoil_pages,
    "a table dropped": lambda path: sql(path, "DROP TABLE payments"),
    "a scene changed": lambda path: sql(path, "UPDATE datasets SET scene = x'00'"),
    "totals changed": lambda path: sql(path, "UPDATE trend SET point = '{}'"),
    "a buyer lost": lambda path: sql(path, "DELETE FROM buyers WHERE row = 0"),
    "an earlier format": lambda path: sql(path, "PRAGMA user_version = 0"),
}


@pytest.mark.parametrize("harm", HARMS)
async def test_harmed_notes_are_made_again(state, notes, replayed, harm):
    await noted(state)
    HARMS[harm](notes)
    async with started(state) as browser:
        assert await explained(browser, "storm-tracks") == await browser.engine.explain("storm-tracks")
        assert await paid_by(browser, "heronbay") == BOUGHT
    assert replayed == [1, 2, 3] * 2


@pytest.mark.parametrize("suffixes", [[""], ["-wal"], ["", "-wal", "-shm"]])
async def test_notes_may_be_deleted_while_they_are_in_use(state, notes, suffixes):
    async with started(state, SHOP) as browser:
        await caught_up(browser)
        for suffix in suffixes:
            Path(f"{notes}{suffix}").unlink()
        assert await paid_by(browser, "heronbay") == BOUGHT
        await browser.engine.submit(TOLLS)
        assert await paid_by(browser, "larkfield") == [("tolls", 7), ("storm-tracks", 480)]
    assert sql(notes, "SELECT seq FROM markets") == [(4,)]


OTHER_STATES = {
    "shorter": SHOP[:2],
    "gone another way": [*SHOP[:2], TOLLS, TOLLS | {"id": "roads"}],
    "with the same last event": [SHOP[0] | {"budget": 999}, *SHOP[1:]],
    "with the same event, and more": [SHOP[0] | {"budget": 999}, *SHOP[1:], TOLLS],
}


@pytest.mark.parametrize("other", OTHER_STATES)
async def test_another_state_at_the_same_path_gets_its_own_notes(state, other, caplog):
    await noted(state)
    state.unlink()
    async with started(state, OTHER_STATES[other]) as browser, started(None, OTHER_STATES[other]) as fresh:
        assert await caught_up(browser) == await caught_up(fresh)
        assert await paid_by(browser, "heronbay") == await paid_by(fresh, "heronbay")
    assert "the notes are made again" in caplog.text


@pytest.mark.parametrize(
    "statement", ["PRAGMA application_id = 7", f"PRAGMA user_version = {tables.FORMAT_VERSION + 1}"]
)
async def test_another_programs_database_or_a_later_releases_notes_are_left_alone(
    state, notes, statement, caplog
):
    await noted(state)
    sql(notes, statement)
    before = notes.read_bytes()
    async with started(state, [TOLLS]) as browser:
        assert await paid_by(browser, "heronbay") == BOUGHT
    assert notes.read_bytes() == before
    assert "the notes will not outlast this process" in caplog.text


@pytest.mark.parametrize("place", ["memory", "a read-only folder", "a folder in the way"])
async def test_temporary_notes_leave_nothing_behind(state, notes, tmp_path, monkeypatch, place):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    async with started(None if place == "memory" else state, SHOP) as browser:
        if place == "a read-only folder":  # permissions would not stop root
            monkeypatch.setattr(os, "access", lambda path, _: Path(path) != state.parent)
        elif place == "a folder in the way":
            notes.mkdir()
        assert await paid_by(browser, "heronbay") == BOUGHT
        [folder] = temporary.iterdir()
        shutil.rmtree(folder)  # as a cleaner of old files does
        assert await paid_by(browser, "heronbay") == BOUGHT
    assert (list(temporary.iterdir()), notes.is_file()) == ([], False)


async def test_only_their_owner_may_read_the_notes(state):
    earlier = os.umask(0)
    try:
        async with started(state, SHOP) as browser:
            await caught_up(browser)
            modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in state.parent.glob("*-notes*")}
    finally:
        os.umask(earlier)
    assert modes == {f"prices.db-notes{suffix}": 0o600 for suffix in ("", "-wal", "-shm")}


async def test_on_a_nearly_full_disk_the_notes_wait_and_no_view_fails(state, monkeypatch, caplog):
    monkeypatch.setattr(keeper, "_REST_S", 0)
    async with started(state, SHOP) as browser:
        await caught_up(browser)
        await browser.engine.submit(TOLLS)
        with monkeypatch.context() as patch:
            fill_the_disk(patch)
            while "the notes cannot be kept up: the disk has only 100 MiB free" not in caplog.text:
                assert (await browser.trend("default"))[1] == 3 / 4
            assert await explained(browser, "tolls") == await browser.engine.explain("tolls")
        assert await paid_by(browser, "larkfield") == [("tolls", 7), ("storm-tracks", 480)]


async def test_several_servers_share_the_notes_and_each_event_is_noted_once(state, replayed, monkeypatch):
    monkeypatch.setattr(noter, "_STEP_PAYMENTS", 10)
    async with started(state, shared=True) as one, started(state, shared=True) as other:
        await filled(one.engine, 1)
        trends = await asyncio.gather(caught_up(one), caught_up(other))
        for number, browser in enumerate([one, other, other, one]):
            await browser.engine.add_buyer(f"late {number}", 9)
            await browser.engine.price(f"late {number}", values={f"late {number}": 1})
            await caught_up(browser)
        assert trends[0] == trends[1]
        assert replayed == list(range(1, (await one.engine.totals()).events + 1))


async def test_the_oldest_wide_scenes_make_room_and_are_still_explained(state, notes, monkeypatch):
    monkeypatch.setattr(rows, "WIDE_BYTES", 100)
    monkeypatch.setattr(rows, "ALL_WIDE_BYTES", 2000)
    async with started(state) as browser:
        ids = await filled(browser.engine, 0, count=120)
        await caught_up(browser)
        for id in ids:
            assert await explained(browser, id) == await browser.engine.explain(id, payments=100)
    [(wide_bytes, oldest)] = sql(
        notes, "SELECT sum(length(scene)), min(seq) FROM datasets WHERE length(scene) > 100"
    )
    [(newest_dropped,)] = sql(notes, "SELECT max(seq) FROM datasets WHERE scene IS NULL")
    assert (wide_bytes <= 2000, newest_dropped < oldest) == (True, True)


def sparse(numbers):
    """Each dataset is followed by many purchases."""
    for number in numbers:
        yield {"id": number, "values": {"larkfield": 1}}
        for each in range(60):
            yield {"type": "purchase", "id": f"{number} {each}", "buyer": "larkfield", "dataset": number}


async def listed(browser, most, backwards):
    ids, past, more = [], LAST_SEQ if backwards else 0, True
    while more:
        entries, more = await browser.page(
            Selection("default", ("dataset",), past, most, backwards=backwards)
        )
        ids += [int(entry.id) for entry in entries]
        past = entries[-1].seq
    return ids[::-1] if backwards else ids


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("noted_datasets", [0, 6, 12])
async def test_a_list_has_every_dataset_however_far_the_notes_have_come(
    engine, monkeypatch, noted_datasets, backwards
):
    monkeypatch.setattr(lists, "_NEAR_EVENTS", 10)
    await engine.submit_many([{"type": "settings", "id": "s", "sales": "reported"}, SHOP[0]])
    await engine.submit_many(sparse(range(noted_datasets)))
    await caught_up(browser := Browser(engine))
    await engine.submit_many(sparse(range(noted_datasets, 12)))
    fill_the_disk(monkeypatch)  # so that they come no further
    for most in (1, 3, 5, 6, 12, 13):
        assert await listed(browser, most, backwards) == list(range(12))


async def test_a_list_looks_through_few_of_the_purchases_between_its_datasets(engine, monkeypatch):
    monkeypatch.setattr(lists, "_NEAR_EVENTS", 10)
    await engine.submit_many(
        [{"type": "settings", "id": "s", "sales": "reported"}, SHOP[0], *sparse(range(12))]
    )
    await caught_up(browser := Browser(engine))
    reads, real = [], MemoryJournal._read
    monkeypatch.setattr(MemoryJournal, "_read", lambda *given: reads.append(1) or real(*given))
    assert await listed(browser, 12, backwards=True) == list(range(12))
    assert len(reads) < 150  # of 734


async def test_a_list_whose_datasets_lie_close_together_takes_no_notes(state, notes):
    async with started(state, ({"id": number, "values": {}} for number in range(6000))) as browser:
        assert await listed(browser, 1000, backwards=False) == list(range(6000))
        assert await listed(browser, 100, backwards=True) == list(range(6000))
    assert not notes.exists()


async def test_a_mended_log_whose_sums_are_the_same_gets_its_own_notes(state):
    for buyer in ("ann", "bob"):
        state.unlink(missing_ok=True)
        events = [
            {"type": "settings", "id": "live", "sales": "reported"},
            *({"type": "buyer", "id": id, "budget": 100} for id in ("ann", "bob")),
            {"id": "d", "values": {"ann": 10, "bob": 10}},
            {"type": "purchase", "id": "p", "buyer": buyer, "dataset": "d"},
            {"type": "close", "id": "c", "dataset": "d"},
        ]
        async with started(state, events) as browser:
            assert await paid_by(browser, buyer) == [("p", 10)]


async def test_copies_of_markets_are_dropped_once_nobody_asks(state, monkeypatch):
    monkeypatch.setattr(keeper, "IDLE_S", 0)
    async with started(state, SHOP) as browser:
        assert await paid_by(browser, "heronbay") == BOUGHT
        async with asyncio.timeout(30):
            while browser._notes._noter._copies:
                await asyncio.sleep(0.01)
