"""Workbooks as other programs than Excel write them, and formats that are not read."""

import bz2
import gzip
import io
import pickle
import re
import tarfile
import zipfile
from datetime import datetime
from decimal import Decimal

import pytest
import xlsxwriter

from datapricer_adapters import LogError
from datapricer_adapters.logs.ods import read_ods
from datapricer_adapters.logs.xlsx import read_xlsx
from support import zipped
from test_own_tables import prices
from test_table_forms import FRAME, ods, saved, workbook

BIDS = [["dataset", "a"], ["d", (7.5, '"$"0.00')], ["e", (3, '"$"0.00')]]


def rewritten(book, change):
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        return zipped(change({name: archive.read(name).decode() for name in archive.namelist()}))


def replacing(*pairs):
    def change(parts):
        for pattern, new in pairs:
            changed = {name: re.sub(pattern, new, text) for name, text in parts.items()}
            assert changed != parts
            parts = changed
        return parts

    return change


QUIRKS = {
    "strict": replacing(
        ("schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml"),
        ("schemas.openxmlformats.org/officeDocument/2006", "purl.oclc.org/ooxml/officeDocument"),
    ),
    "an empty fill": replacing(("<fill>.*?</fill>", "<fill/>")),
    "a colour by name": replacing(('<color theme="1"/>', '<color rgb="red"/>')),
    "no styles": lambda parts: {name: text for name, text in parts.items() if "styles" not in name},
    "a style that is not listed": replacing((r' s="\d+"', ' s="99"')),
    "an unknown attribute": replacing(("<sheetView ", '<sheetView zoomToAll="1" ')),
    "a date of making that is none": replacing((r"\d{4}-\d\d-\d\dT[\d:]+Z", "today")),
    "a part's name in other case": lambda parts: {
        name.replace("sharedStrings", "SharedStrings"): text for name, text in parts.items()
    },
    "no cell's place, and absolute links": replacing((r' r="\w+"', ""), ('Target="work', 'Target="/xl/work')),
}


@pytest.mark.parametrize("quirk", QUIRKS)
def test_what_does_not_touch_the_cells_does_not_matter(priced, quirk):
    answers, problems = priced(rewritten(workbook(Bids=BIDS), QUIRKS[quirk]), budget=99)
    assert (prices(answers), problems) == ({"d": Decimal("7.5"), "e": 3}, [])


def written(fill, **options):
    with xlsxwriter.Workbook(file := io.BytesIO(), options) as book:
        sheet = book.add_worksheet()
        sheet.write_row("A1", ["dataset", "a", "b"])
        fill(book, sheet)
    return file.getvalue()


def test_a_zero_that_stands_for_a_formulas_result_is_rejected(priced):
    def fill(book, sheet):
        sheet.write_column("A2", ["formula", "array", "rest of it", "below it"])
        sheet.write_column("B2", [1, 1, 1, 1])
        sheet.write_formula("C2", "=B2*9")
        sheet.write_array_formula("C3:C4", "{=B3:B4*9}")
        sheet.write_number("C5", 0)

    answers, problems = priced(book := written(fill), budget=99)
    assert prices(answers) == {"below it": 1}
    assert [line for line, _, message in problems if "no saved result" in message] == [2, 3, 4]
    answers, problems = priced(rewritten(book, replacing((' fullCalcOnLoad="1"', ""))), budget=99)
    assert (len(prices(answers)), problems) == (4, [])


@pytest.mark.parametrize("inline", [False, True])
def test_escaped_characters_are_those_characters(priced, inline):
    def fill(book, sheet):
        for row, name in enumerate(["d\r\n", "two\r\nlines", "not_x000D_one", "SUN"], 1):
            sheet.write_row(row, 0, [name, 1])
        sheet.write_rich_string("A6", "in ", book.add_format({"bold": True}), "runs")
        sheet.write("B6", 1)

    book = rewritten(written(fill, constant_memory=inline), replacing(("SUN", "_xD83C__xDF1E_")))
    assert [*prices(priced(book, budget=99)[0])] == ["d", "two\nlines", "not_x000D_one", "🌞", "in runs"]


def test_a_name_that_only_looks_escaped_stays_whole(priced):
    names = ["tile_x1024_y2048", "tile_x0001_y0002"]
    book = workbook(Bids=[["dataset", "a"], *([name, 1] for name in names)])
    assert [*prices(priced(book, budget=99)[0])] == names


@pytest.mark.parametrize("date_1904", [False, True])
def test_a_date_is_no_amount_and_keeps_its_day(priced, date_1904):
    def fill(book, sheet):
        sheet.write_row("A2", [datetime(2026, 3, 4), 1])
        sheet.write_row("A3", ["e", datetime(2026, 3, 4)])

    book = written(fill, date_1904=date_1904, default_date_format="d mmm yy")
    answers, problems = priced(book, budget=99)
    assert (prices(answers), problems) == ({"2026-03-04": 1}, [(3, "invalid", "column 'a': is not a number")])


def test_a_formatted_empty_cell_does_not_widen_its_row():
    def fill(book, sheet):
        sheet.write_row("A2", ["d", 1])
        sheet.write_blank("XFD2", None, book.add_format({"bold": True}))

    [sheet] = read_xlsx(io.BytesIO(written(fill)))()
    assert [len(cells) for _, cells in sheet.rows] == [3, 2]


@pytest.mark.parametrize("filler", ["", "0"])
def test_a_wide_ods_of_blanks_or_zeros_is_not_too_large(filler):
    row = (1, ["d"], [filler, 't:number-columns-repeated="4000"'], ["5"])
    sheet = next(sheets := read_ods(io.BytesIO(ods(*[row] * 500)))())
    assert [cells[-1] for _, cells in sheet.rows] == ["b", *"5" * 500]
    sheets.close()


def tarred(frame, file):
    with tarfile.open(fileobj=file, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("bids.csv"))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (zipped({"[Content_Types].xml": "<a/>", "xl/workbook.bin": b"\x83\1\0"}), ".xlsb"),
        (zipped({"[Content_Types].xml": "<a/>", "word/document.xml": "<a/>"}), "Word"),
        (gzip.compress(b"RDX2\nX\n\0\0\0\2\xfe"), "R data"),
        (gzip.compress(b"X\n\0\0\0\3\0\4\xfe"), "R data"),
        (bz2.compress(b"buyer,budget\n", 1), "bzip2"),
        (pickle.dumps(FRAME), "pickle"),
        (saved(lambda frame, file: frame[["Offer"]].to_stata(file))(FRAME), "Stata"),
        (saved(lambda frame, file: frame.to_orc(file))(FRAME), "ORC"),
        (saved(tarred)(FRAME), "tar archive"),
        (FRAME.to_html(), "HTML"),
        (b"\xfe\xed\xfa\xce\0\0\0\7", "binary format"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(priced, data, words):
    with pytest.raises(LogError, match=f"{words}.* is not read; "):
        priced(data)


@pytest.mark.parametrize("first", ["ORCID", "FEA1", "RDX3", "<table_id>", "BZh"])
def test_a_table_may_start_with_the_same_letters(priced, first):
    assert priced(f"{first},buyer,budget\nx,a,1\n") == ([("a", None)], [])
