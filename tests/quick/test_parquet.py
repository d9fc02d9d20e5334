"""Parquet: tables in parts, checksums, UUIDs and long texts."""

import tracemalloc
from functools import partial
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from datapricer_adapters import LogError, replay
from support import read_lines
from test_own_tables import prices
from test_table_forms import as_parquet


@pytest.fixture
def folder(tmp_path):
    """Makes one from each part's path and its columns, or its bytes."""

    def make(parts):
        for name, content in parts.items():
            path = tmp_path / "table" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content if isinstance(content, bytes) else as_parquet(**content))
        return tmp_path / "table"

    return make


@pytest.fixture(params=["folder", "glob"])
def listed(request, tmp_path):
    """Replays a folder whole, or as a shell would list its parts. Gives the price list."""

    def run(folder, **options):
        logs = [folder] if request.param == "folder" else sorted(folder.rglob("*.parquet"))
        assert replay(*logs, out=tmp_path / "out", **{"budget": 99} | options).problems == []
        answers = read_lines(tmp_path / "out")
        return [(a["market"], a["id"], a["price"]) for a in answers if a["type"] == "price"]

    return run


def bid(buyer, value, dataset="d"):
    return {"dataset": [dataset], "buyer": [buyer], "value": [value]}


@pytest.mark.parametrize("layout", ["part-{}.parquet", "license={}/0.parquet", "2026/{}/0.parquet"])
def test_a_datasets_rows_may_lie_in_any_part(folder, listed, layout):
    parts = {layout.format(1): bid("a", 9), layout.format(2): bid("b", 6) | {"note": ["x"]}}
    beside = {"_SUCCESS": b"", ".0.crc": b"crc", "README.md": b"Bids"}
    assert listed(folder(parts | beside)) == [("default", "d", 6)]


def test_the_columns_in_the_paths_count(tmp_path, listed):
    bids = {
        "market": ["eu", "eu", "us", None],
        "Lot": ["a/b c"] * 4,
        "buyer": [*"abab"],
        "value": [9, 6, 5, 4],
    }
    pq.write_to_dataset(pa.table(bids), tmp_path / "bids", partition_cols=["market", "Lot", "buyer"])
    found = listed(tmp_path / "bids", column={"dataset": "Lot"})
    assert sorted(found) == [("default", "a/b c", 4), ("eu", "a/b c", 6), ("us", "a/b c", 5)]


def test_a_files_own_column_goes_before_its_paths(folder, listed):
    assert listed(folder({"market=eu/0.parquet": bid("a", 9) | {"Market": ["us"]}})) == [("us", "d", 9)]


def test_a_wide_table_may_gain_buyers_but_none_from_its_path(folder, listed, caplog):
    parts = {
        "year=25/0.parquet": {"dataset": ["d"], "a": [3]},
        "year=26/0.parquet": {"b": [4], "dataset": ["e"]},
    }
    assert listed(folder(parts)) == [("default", "d", 3), ("default", "e", 4)]
    assert "ignoring 'year' in the path" in caplog.text


def test_a_path_does_not_spoil_a_file_that_needs_none_of_it(folder):
    bids = {"dataset_id": ["d"], "buyer": ["a"], "value": [9]}
    buyers = {"buyer": ["a"], "budget": [5]}
    shop = folder({"dataset=shop/buyers": buyers, "dataset=shop/bids": bids}) / "dataset=shop"
    assert replay(shop / "buyers", shop / "bids").revenue == 5


def test_a_later_parts_row_numbers_are_no_buyer(folder, listed):
    parts = {"0.parquet": {"dataset": ["d"], "a": [3]}, "1.parquet": {"id": [90], "dataset": ["e"], "a": [4]}}
    assert listed(folder(parts)) == [("default", "d", 3), ("default", "e", 4)]


@pytest.mark.parametrize("later", [[1, 2, 3], [4, 5, 6]])
def test_parts_may_count_their_rows_apart_or_together(folder, listed, later):
    parts = {
        "0.parquet": {"seq": [1, 2, 3], "dataset": [*"def"], "a": [0.5] * 3},
        "1.parquet": {"seq": later, "dataset": [*"ghi"], "a": [0.5] * 3},
    }
    assert [price for _, _, price in listed(folder(parts))] == [0.5] * 6


def test_a_buyer_who_gives_1_in_each_part_counts_no_rows(folder):
    table = folder({f"{name}.parquet": {"a": [1], "dataset": [name]} for name in "def"})
    assert replay(table, budget=99).revenue == 3


def test_each_part_may_end_in_a_row_of_totals(folder):
    table = folder({f"{name}.parquet": {"dataset": [name, "Total"], "a": [3, 3]} for name in "de"})
    summary = replay(table, budget=99)
    assert (summary.revenue, len(summary.problems)) == (6, 2)


def test_a_folders_parts_are_read_by_their_numbers(folder):
    table = folder({"month=10/0.parquet": bid("a", 7), "month=9/0.parquet": bid("a", 2)})
    assert replay(table, budget=99, repeated="last").revenue == 7


def test_files_of_different_tables_stay_apart(folder):
    table = folder({"buyers.parquet": {"buyer": ["a"], "budget": [5]}, "bids.parquet": bid("a", 9)})
    assert replay(table / "buyers.parquet", table / "bids.parquet").revenue == 5
    with pytest.raises(LogError, match=r"bids\.parquet: has no column 'budget', unlike other parts"):
        replay(table)


def test_a_rejection_names_its_part_and_its_line_there(folder):
    first = {"dataset": [*"def"], "buyer": [*"aaa"], "value": [1, 1, -1]}
    empty = {column: pa.array([], pa.int8()) for column in first}
    table = folder({"0.parquet": first, "1.parquet": empty, "2.parquet": bid("b", -1)})
    places = [(problem.file, problem.line) for problem in replay(table, budget=9).problems]
    assert places == [(str(table / "2.parquet"), 2), (str(table / "0.parquet"), 4)]


@pytest.mark.parametrize(
    ("other", "content", "words"),
    [
        ("1.parquet", b"", r"1\.parquet in it is not Parquet"),
        ("1.parquet", b"PAR1 cut off", r"1\.parquet: is a Parquet file, but cannot be read"),
        ("_delta_log/0.json", b"{}", "Delta Lake"),
    ],
)
def test_a_folder_is_read_whole_or_not_at_all(folder, other, content, words):
    with pytest.raises(LogError, match=words):
        replay(folder({"0.parquet": bid("a", 9), other: content}), budget=9)


def test_no_output_overwrites_a_part(folder):
    table = folder({"0.parquet": bid("a", 9), "1": bid("b", 9)})
    with pytest.raises(LogError, match="also an input"):
        replay(table, budget=9, out=table / "1")


def test_a_page_whose_checksum_fails_is_refused(priced, tmp_path):
    path = tmp_path / "sound"
    pq.write_table(
        pa.table(bid("a", 777)), path, write_page_checksum=True, compression="none", write_statistics=False
    )
    sound = path.read_bytes()
    assert prices(priced(sound, budget=999)[0]) == {"d": 777}
    with pytest.raises(LogError, match="is a Parquet file, but is damaged"):
        priced(sound.replace((777).to_bytes(8, "little"), (778).to_bytes(8, "little")), budget=999)


@pytest.mark.parametrize("extensions", [True, False], ids=["new pyarrow", "as an old one"])
def test_a_uuid_has_its_hyphens(priced, tmp_path, monkeypatch, extensions):
    id = UUID(int=2**127 + 5)
    table = pa.table(bid("a", 7) | {"dataset": pa.array([id.bytes], pa.uuid())})
    pq.write_table(table, tmp_path / "bids", store_schema=False)
    monkeypatch.setattr(pq, "ParquetFile", partial(pq.ParquetFile, arrow_extensions_enabled=extensions))
    assert prices(priced((tmp_path / "bids").read_bytes(), budget=9)[0]) == {str(id): 7}


def test_a_long_text_that_is_ignored_is_not_held_for_every_row(priced, tmp_path):
    rows, text = 1000, "x" * 2**17
    notes = pa.DictionaryArray.from_arrays([0] * rows, [text])
    table = pa.table({"dataset": range(rows), "a": ["1"] * rows, "note": notes})
    pq.write_table(table, tmp_path / "bids", store_schema=False)
    priced(as_parquet(**bid("a", 1)), budget=1)  # so that loading the kernel is not counted
    tracemalloc.start()
    try:
        summary = replay(tmp_path / "bids", budget=rows)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert summary.revenue == rows
    assert peak_bytes < rows * len(text) / 10
