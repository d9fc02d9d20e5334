"""Workbooks, Parquet, archives and JSON rows give what the same table gives as CSV."""

import gzip
import io
import random
import struct
import sys
import tracemalloc
from datetime import datetime
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from datapricer_adapters import LogError, replay
from datapricer_adapters.logs import parquet, spool
from support import zipped
from test_own_tables import BIDS, COLUMNS, prices


def saved(save):
    def run(frame):
        save(frame, file := io.BytesIO())
        return file.getvalue()

    return run


FORMS = {
    "csv": saved(lambda frame, file: frame.to_csv(file, na_rep="NA")),
    "xlsx": saved(lambda frame, file: frame.to_excel(file, engine="xlsxwriter", startrow=2, startcol=1)),
    "ods": saved(lambda frame, file: frame.to_excel(file, engine="odf")),
    "parquet": saved(lambda frame, file: frame.to_parquet(file, index=True, row_group_size=7)),
    "JSON array": saved(lambda frame, file: frame.to_json(file, orient="records")),
    "indented JSON": saved(lambda frame, file: frame.to_json(file, orient="records", indent=1)),
    "JSON lines": saved(lambda frame, file: frame.to_json(file, orient="records", lines=True)),
    "zipped workbook": lambda frame: zipped({"bids.xlsx": FORMS["xlsx"](frame)}),
    "gzipped Parquet": lambda frame: gzip.compress(FORMS["parquet"](frame)),
}
FRAME = pd.read_csv(io.StringIO(BIDS))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(2))
def test_every_form_gives_the_prices_of_the_same_events(priced, monkeypatch, form, seed):
    monkeypatch.setattr(parquet, "_BATCH_CELLS", 1)
    monkeypatch.setattr(spool, "_BATCH_BYTES", 1500)
    monkeypatch.setattr(spool, "_BLOCK_BYTES", 400)
    rng, values = random.Random(seed), {}
    rows = [
        (
            410235000000 + rng.randrange(12),
            rng.randrange(1, 10**5) / 1000,
            datetime(2026, 1, 1),
            rng.choice(["Café", "b  b", "007"]),
        )
        for _ in range(50)
    ]
    for lot, offer, _, who in rows:
        values.setdefault(lot, {})[who] = offer
    expected = prices(priced([{"id": lot, "values": bids} for lot, bids in values.items()], budget=150)[0])
    long = pd.DataFrame(rows, columns=FRAME.columns).astype(
        {"Lot No": float if seed and form != "csv" else int, "Days": str}
    )
    wide = pd.DataFrame([{"Lot No": lot} | bids for lot, bids in values.items()])
    decimal = None if form == "csv" else "comma"  # numbers that are stored as such have no mark
    for frame, column in ((long, COLUMNS), (wide, {"dataset": "Lot No"})):
        answers, problems = priced(
            FORMS[form](frame), column=column, repeated="last", budget=150, decimal=decimal
        )
        assert (list(prices(answers).items()), problems) == (list(expected.items()), [])
        assert {id for id, price in answers if price is None} == {"Café", "b  b", "007"}


@pytest.mark.parametrize("form", FORMS)
def test_an_unknown_header_is_listed_in_every_form(priced, form):
    with pytest.raises(LogError, match=r"log:\d: .* the columns are 'Lot No', 'Offer', 'Days', 'Who'"):
        priced(FORMS[form](FRAME))


@pytest.mark.parametrize(("form", "library"), [("xlsx", "openpyxl"), ("parquet", "pyarrow")])
def test_a_missing_library_is_named(priced, monkeypatch, form, library):
    data = FORMS[form](FRAME)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(LogError, match=f"extra `tables` .*pip install {library}"):
        priced(data)


def as_parquet(**columns):
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


def test_ids_keep_their_digits_and_decimals_stay_exact(priced):
    id, amount = 2**63 - 1, Decimal("999999999999.000001")
    row = f'{{"dataset": {id}, "buyer": {id}0, "value": {amount}, "id": 1, "tags": ["a"]}}'
    table = as_parquet(
        dataset=[id], buyer=pa.array([f"{id}0"]).dictionary_encode(), value=[amount], tags=[["a"]]
    )
    for log in (row, table):
        assert priced(log, budget=10**12) == ([(f"{id}0", None), (str(id), amount)], [])


def test_ids_that_a_database_holds_as_decimals_or_as_short_floats(priced):
    ids = [0, 100, 1234567890123456789]
    table = as_parquet(dataset=pa.array(map(Decimal, ids), pa.decimal128(38, 10)), a=[1, 1, 1])
    assert [*prices(priced(table, budget=9)[0])] == [*map(str, ids)]
    with pytest.raises(LogError, match="column 'dataset' has ids that were rounded"):
        priced(as_parquet(dataset=pa.array([None, 2.0**24], pa.float32()), a=[1, 1]), budget=9)


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
def test_json_that_is_a_whole_table_is_told_to_be_rows(priced, orient):
    with pytest.raises(LogError, match=r"log:1: .*orient='records'"):
        priced(FRAME.to_json(orient=orient), column=COLUMNS)


def test_a_json_row_may_have_topics_but_no_list_for_a_value(priced):
    rows = '{"dataset": "d", "a": 1, "topics": ["x"]}\n{"dataset": "e", "a": [2]}\n'
    answers, [problem] = priced(rows, budget=9)
    assert (prices(answers), problem[2]) == ({"d": 1}, "column 'a': is a list or an object")


def test_parquet_floats_times_and_nulls(priced):
    table = as_parquet(
        dataset=[1.0, 1234567890123456.0, 1.2345678901234567e18, 4.0],
        a=pa.array([1234.56, float("nan"), 1, float("inf")], pa.float32()),
        b=pa.array([None, Decimal("0.00000100"), None, None], pa.decimal128(12, 8)),
        time=pa.array([1, 2, 3, None], pa.timestamp("ns")),
    )
    answers, problems = priced(table, budget=9999)
    assert prices(answers) == {"1": Decimal("1234.56"), "1234567890123456": Decimal("0.000001")}
    assert [(line, code) for line, code, _ in problems] == [(4, "invalid"), (5, "invalid")]
    assert "scientific notation" in problems[0][2]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ('{"dataset": "d", "buy', "is not JSON"),
        ("7", "is not an object"),
        ('{"id": 1, "values": {}}', "is an event"),
    ],
)
def test_a_broken_json_row_stops_its_table(priced, row, words):
    rows = '{"dataset": "d", "buyer": "a", "value": 1}\n' * 1200
    with pytest.raises(LogError, match=f"log:1201: {words}"):
        priced(f"{rows}{row}\n", budget=1)


def test_json_rows_may_leave_keys_out_and_faulty_events_are_no_rows(priced):
    rows = '[{"dataset": "d", "a": 1}, {"dataset": "e", "b": "$2"}, {"dataset": "f", "a": true}]'
    answers, [problem] = priced(rows, '[{"buyer": "a", "budget": 5}, {"budget": 5, "buyer": "b"}]')
    assert (prices(answers), problem) == ({"d": 1, "e": 2}, (3, "invalid", "column 'a': is not a number"))
    assert [code for _, code, _ in priced('{"id": "a", "budget": 5}\n{"id": "b", "value": {}}\n')[1]] == [
        "invalid"
    ] * 2


def workbook(hidden=(), **sheets):
    """A cell may be a pair of a value and its format, or of a formula and its result."""
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for place, cell in (((r, c), cell) for r, row in enumerate(rows) for c, cell in enumerate(row)):
                value, more = cell if isinstance(cell, tuple) else (cell, "General")
                if str(value).startswith("="):
                    sheet.write_formula(*place, value, None, more)
                else:
                    sheet.write(*place, value, book.add_format({"num_format": more}))
            if name in hidden:
                sheet.hide()
    return file.getvalue()


def test_a_workbooks_formulas_formats_and_notes(priced):
    rows = [
        ["dataset", "a", "b"],
        [(7, "000"), (3, '"$"#,##0.00'), None, None, "a note"],
        ["error", 1, ("=1/0", "#DIV/0!")],
        ["yen", (300, "[$¥-411]#,##0")],
        ["sum", ("=2+2", 4), (4, "#,##0\\ _€")],
        [1234567890123450, 1],
        [datetime(2026, 3, 4), (2, "[$USD] 0")],
    ]
    rows[-1][0] = rows[-1][0], "yyyy-mm-dd"
    answers, problems = priced(workbook(Sheet=rows), budget=99)
    assert prices(answers) == {"007": 3, "sum": 4, "2026-03-04": 2}
    causes = "column 'b': is a formula's error", "is in ¥", "scientific notation"
    assert [(line, cause in text) for (line, _, text), cause in zip(problems, causes, strict=True)] == [
        (3, True),
        (4, True),
        (6, True),
    ]


def test_a_formula_that_was_never_calculated_is_not_zero(priced):
    book = openpyxl.Workbook()
    for row in (["dataset", "a", "b"], ["d", 1, "=B2*9"]):
        book.active.append(row)
    book.save(file := io.BytesIO())
    answers, [(_, _, message)] = priced(file.getvalue(), budget=9)
    assert (answers, "no saved result" in message) == ([], True)


def ods(*rows):
    spaces = " ".join(
        f'xmlns:{n[0]}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table")
    )
    spaces += ' xmlns:x="urn:oasis:names:tc:opendocument:xmlns:text:1.0"'
    spaces += ' xmlns:c="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'
    cell = lambda shown, more="": f"<t:table-cell {more}><x:p>{shown}</x:p></t:table-cell>"  # noqa: E731
    body = "".join(
        f'<t:table-row t:number-rows-repeated="{copies}">{"".join(cell(*c) for c in cells)}</t:table-row>'
        for copies, *cells in ((1, ["dataset"], ["a"], ["b"]), *rows)
    )
    return zipped(
        {"content.xml": f"<o:d {spaces}><t:table>{body}</t:table></o:d>", "META-INF/manifest.xml": ""}
    )


def test_an_ods_has_errors_currencies_and_repeats_too(priced):
    euros = 'o:value-type="currency" o:currency="EUR" o:value="2.5" t:number-columns-repeated="2"'
    log = ods(
        (1, ["007", 'o:value-type="float" o:value="7"'], ["3 €", euros]),
        (1_000_000, ["", 't:number-columns-repeated="16384"']),
        (1, ["d"], ["#REF!", 'o:value-type="float" o:value="0" c:value-type="error"']),
        (1, ["e"], ["$1.00", 'o:value-type="float" o:value="1"']),
        (1, ["f"], ["TRUE", 'o:value-type="float" o:value="1"']),
    )
    answers, problems = priced(log, budget=9)
    assert prices(answers) == {"007": Decimal("2.5")}
    assert [(line, text.split(",")[0]) for line, _, text in problems] == [
        (1_000_003, "column 'a': is a formula's error"),
        (1_000_004, "column 'a': is in $"),
        (1_000_005, "column 'a': is not a number"),
    ]


SHEETS = {
    "Notes": [["Read me", "first"]],
    "May bids": [["dataset", "a"], ["d", 5], ["e", "x"]],
    "Buyers": [["buyer", "budget"], ["a", 3]],
    "Old": [["dataset", "a"], ["z", 1]],
}


def test_of_several_sheets_it_asks_which(priced, write, caplog):
    book = workbook(hidden=["Old"], **SHEETS)
    with pytest.raises(LogError, match=r"could be meant: 'May bids', 'Buyers'. .* --sheet 'May bids'"):
        priced(book)
    with pytest.raises(LogError, match="no log has a sheet 'June'"):
        priced(book, sheet=["Buyers", "June"])
    assert priced(book, sheet=["buyers", "Old"]) == ([("a", None), ("z", 1)], [])
    summary = replay(path := write("book", book), buyers=path, sheet="May bids")
    assert (summary.revenue, summary.duplicates) == (3, 0)
    assert str(*summary.problems).startswith(f"{path}[May bids]:3: invalid")
    assert priced(workbook(Notes=SHEETS["Notes"], Old=SHEETS["Old"]), budget=1)[0][-1] == ("z", 1)
    assert "reading sheet 'Old'" in caplog.text
    with pytest.raises(LogError, match="no visible sheet has anything"):
        priced(workbook(Empty=[]))


def declaring(archive, size_bytes):
    at = archive.rindex(b"PK\x01\x02") + 24
    return archive[:at] + struct.pack("<I", size_bytes) + archive[at + 4 :]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: declaring(zipped({"log": "x"}), 2**30 + 1), "more than 1,024 MiB"),
        (lambda: declaring(FORMS["xlsx"](FRAME), 2**28), "more than 256 MiB"),
        (lambda: declaring(zipped({"log": "x" * 2**24}), 100), "damaged"),
        (lambda: ods((10**9, ["d"], ["1"])), "too large"),
        (lambda: ods((1, ["d", 't:number-columns-repeated="1000000000"'])), "too large"),
        (lambda: zipped({"a.csv": BIDS, "b.csv": BIDS}), r"holds 2 files \('a.csv', 'b.csv'\)"),
        (lambda: zipped({}), "holds no log"),
        (lambda: zipped({"a.zip": zipped({"a.csv": BIDS})}), "within another"),
        (lambda: zipped({"[Content_Types].xml": "<a/>"}), "no workbook"),
        (lambda: FORMS["parquet"](FRAME)[:-20], "Parquet file, but cannot be read"),
    ],
)
def test_what_cannot_be_unpacked_is_refused_without_being_loaded(priced, make, words):
    data = make()
    priced(BIDS, column=COLUMNS)  # so that loading the kernel is not counted
    tracemalloc.start()
    try:
        with pytest.raises(LogError, match=words):
            priced(data)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("form", ["xlsx", "ods", "parquet", "JSON array"])
def test_mangled_files_never_raise_anything_but_a_log_error(priced, form):
    rng, sound, refused = random.Random(0), FORMS[form](FRAME), 0
    for _ in range(60):
        data = bytearray(sound)
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(4, len(data))] = rng.randrange(256)
        try:
            priced(bytes(data), column=COLUMNS, repeated="last", budget=9)
        except LogError:
            refused += 1
    assert refused > 5
