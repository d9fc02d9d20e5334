"""What every journal must do. The journals that need a server run these tests in their own folders."""

import json
from contextlib import closing

import pytest

from datapricer import Applied
from datapricer.journal import (
    LASTING,
    PAGE_BYTES,
    PAGE_ENTRIES,
    Commit,
    Entry,
    Listable,
    Selection,
    Snapshot,
    without_event,
)
from datapricer.journal.memory import MemoryJournal
from datapricer.journal.sqlite import SqliteJournal
from datapricer.journal.stores import opened


@pytest.fixture(params=["memory", "spilling", "sqlite", "shared"])
def journal(request, state):
    makers = {
        "memory": MemoryJournal,
        "spilling": lambda: MemoryJournal(spill=True),
        "sqlite": lambda: SqliteJournal(state, write=True),
        "shared": lambda: opened(state, write=True, shared=True),
    }
    with closing(makers[request.param]()) as made:
        yield made


def entry(market, seq, id=None, event=b"{\n}"):
    id = id or f"e{seq}"
    return Entry(market, "period", id, seq, event, Applied(market, id, seq, "period").to_json())


def commit(entries, *rest, **named):
    return Commit(list(entries), *rest, **named)


def test_an_empty_journal(journal):
    assert (journal.markets(), journal.position(), journal.after(0), journal.after_seq("a", 0)) == (
        {},
        0,
        [],
        [],
    )
    assert journal.snapshot("a", 9) is journal.rejection_source() is None


def test_entries_are_found_by_name_and_read_in_order(journal):
    entries = [entry(market, seq) for seq in range(1, 601) for market in "ba"]
    journal.commit(commit(entries[:7]))
    journal.commit(commit(entries[7:]))
    assert (list(journal.markets().items()), journal.position()) == ([("a", 600), ("b", 600)], 1200)
    ids = [f"e{seq}" for seq in range(700)]
    names = {("a", "period"): ids, ("b", "period"): ids, ("a", "buyer"): ids}
    assert sorted(journal.find(names)) == sorted(entries)
    assert journal.after(3) == entries[3 : 3 + PAGE_ENTRIES]
    assert journal.after_seq("a", 590) == entries[1::2][590:]


def test_any_text_is_an_id(journal):
    ids = ["a", "A", "a\0b", "a\0c", "a ", "1", "1.0", "'; DROP TABLE entries; --", "😀\n"]
    entries = [entry("m", seq, id) for seq, id in enumerate(ids, 1)]
    journal.commit(Commit(entries))
    assert [journal.find({(e.market, e.type): [e.id]}) for e in entries] == [[e] for e in entries]


def test_purchases_and_refunds_are_found_by_their_subjects(journal):
    events = [("settings", {"window": 5}), *(("purchase", {"dataset": id}) for id in (7, "7", "a\0", "a"))]
    events += [("refund", {"purchase": 7}), ("close", {"dataset": 7})]
    entries = [
        Entry(
            market,
            kind,
            str(seq),
            seq,
            json.dumps(event).encode(),
            Applied(market, str(seq), seq, kind).to_json(),
        )
        for market in "mn"
        for seq, (kind, event) in enumerate(events, 1)
    ]
    assert journal.about({("m", "purchase"): ["7"]}) == []
    journal.commit(commit(entries[:2]))
    journal.commit(commit(entries[2:]))
    assert sorted(journal.about({("m", "purchase"): ["7", "a\0", "7", "none"]})) == entries[1:4]
    assert journal.about({("n", "refund"): ["7"], ("m", "refund"): ["a"]}) == [entries[-2]]
    last_of_7 = max((each for each in entries[1:4] if each.subject() == "7"), key=lambda each: each.seq)
    assert journal.last_about({("m", "purchase"): ["7", "none"]}) == [without_event(last_of_7)]


def test_a_subjects_many_entries_come_in_pages_and_a_selection_keeps_its_bounds(journal):
    if not isinstance(journal, Listable):
        pytest.skip("a cluster's journal lists nothing")

    def made(seq, kind, **event):
        answer = Applied("m", str(seq), seq, kind).to_json()
        return Entry("m", kind, str(seq), seq, json.dumps(event).encode(), answer)

    assert (journal.last_seq("m"), list(journal.pages_about("m", "purchase", "1"))) == (0, [])
    purchases = [made(seq, "purchase", dataset=seq % 2) for seq in range(2, 1202)]
    journal.commit(commit([made(1, "settings", window=5), *purchases]))
    odd = purchases[1::2]
    assert list(journal.pages_about("m", "purchase", "1")) == [odd[:PAGE_ENTRIES], odd[PAGE_ENTRIES:]]
    assert list(journal.pages_about("m", "purchase", "none")) == []
    assert (journal.last_seq("m"), journal.last_seq("other")) == (1201, 0)
    selection = Selection("m", ("purchase",), past=10, most=5, backwards=True, first=8)
    assert [each.seq for each in journal.listed(selection)] == [9, 8]
    assert [each.seq for each in journal.listed(Selection("m", ("settings", "purchase"), 0, 2))] == [1, 2]


def test_large_entries_come_back_a_few_at_a_time(journal):
    entries = [entry("a", seq, event=bytes([seq]) * PAGE_BYTES) for seq in range(1, 7)]
    for one in entries:
        journal.commit(commit([one]))
    assert [journal.after(position) for position in range(6)] == [[one] for one in entries]
    assert sorted(journal.find({("a", "period"): [one.id for one in entries]})) == entries


def test_snapshots_are_kept_until_dropped(journal):
    first, second, third = (Snapshot("a", seq, bytes([seq]) * 3_000_000) for seq in (1, 2, 3))
    journal.commit(commit([entry("a", 1), entry("a", 2)], snapshots=[first, second]))
    journal.commit(commit([entry("a", 3)], snapshots=[third], dropped_snapshots=[("a", 2)]))
    assert journal.snapshot_seqs("a") == [1, 3]
    assert [journal.snapshot("a", seq) for seq in range(5)] == [None, first, first, third, third]
    assert [journal.snapshot("a", 3, after) for after in (2, 3)] == [third, None]


def test_lasting_rejections_are_never_dropped_and_have_no_source(journal):
    if not isinstance(journal, Listable):
        pytest.skip("a cluster's journal is never served from Kafka")
    lasting, other = ("a", f"{LASTING}1"), ("a", "1")
    journal.commit(Commit(lasting_rejections={lasting: b"one"}))
    assert journal.rejection_source() is None
    journal.commit(Commit(rejections={other: b"two"}, source="log"))
    assert journal.rejection_source() == "log"
    journal.commit(Commit(drop_rejections=True))
    assert (journal.rejection_source(), journal.rejections([lasting, other])) == (None, {lasting: b"one"})


def test_rejections_are_kept_until_dropped(journal):
    one, two, three = ("a", "1"), ("b", "2"), ("a", "3")
    journal.commit(Commit(rejections={one: b"one", two: b"two"}, source="log"))
    assert (journal.rejection_source(), journal.rejections([two, three])) == ("log", {two: b"two"})
    journal.commit(Commit(drop_rejections=True, rejections={three: b"three"}, source="other"))
    assert (journal.rejection_source(), journal.rejections([one, two, three])) == ("other", {three: b"three"})
    assert journal.markets() == {}


def test_a_reader_follows_the_writer_and_outlives_it(journal):
    with closing(journal.reader()) as reader:
        journal.commit(commit([entry("a", 1)]))
        assert reader.after(0) == [entry("a", 1)]
    journal.close()
    with closing(journal.reader()) as reader:
        assert reader.after(0) == [entry("a", 1)]
