"""A file that is valid under RFC 4180 is read as it says. Only in another is a quote taken as stray."""

import csv
import io
import random
import tracemalloc

import pytest

from datapricer_adapters import LogError, replay
from datapricer_adapters.logs import source

# Whatever could be taken for the end of a cell, a row, a header, a ruled line or JSON.
PIECES = [*',;\t|"\n\n\n ', '""', "\r\n", "word", "é", "7", "\nx,y,1,2,3\n", "\n---\n", "\n{}\n", "\n[\n"]
PIECES += [f"\n{mark.join(['dataset', 'buyer', 'value'])}\n{mark.join('xy1')}\n" for mark in ",;\t|"]


def noise(rng):
    return "".join(rng.choices(PIECES, k=rng.randrange(8)))


def random_table(rng):
    """Its rows, the options that it needs, and the price of each dataset."""
    ids = [f"d{noise(rng)}{n}" for n in range(rng.randint(1, 5))]
    dataset = rng.choice(["dataset", "Lot", "Lot\nNo"])
    columns = {dataset: ids, f"n{noise(rng)}1": [f"n{noise(rng)}" for _ in ids]}
    columns[f"n{noise(rng)}2"] = [rng.choice(["", f"{noise(rng)}n{noise(rng)}"]) for _ in ids]
    values = [rng.randint(1, 99) for _ in ids]
    columns |= rng.choice([{"ann": values}, {"buyer": ["ann"] * len(ids), "value": values}])
    names = rng.sample([*columns], len(columns))
    rows = [names, *zip(*(columns[name] for name in names), strict=True)]
    prices = [(id.replace("\r\n", "\n"), value) for id, value in zip(ids, values, strict=True)]
    return rows, {"column": {"dataset": dataset}, "budget": 1000}, prices


@pytest.mark.slow
@pytest.mark.parametrize("delimiter", ",;\t|")
def test_whatever_the_csv_module_writes_is_read_as_it_was_given(priced, monkeypatch, delimiter):
    rng = random.Random(delimiter)
    for _ in range(60):
        rows, options, prices = random_table(rng)
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
        ending = rng.choice(["\r\n", "\n"])
        file = io.StringIO()
        csv.writer(file, delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(rows)
        text = file.getvalue().removesuffix(rng.choice(["", ending]))
        monkeypatch.setattr(source, "CHUNK_BYTES", rng.choice([5, 2**20]))
        assert priced(text, **options) == ([("ann", None), *prices], []), text


@pytest.mark.parametrize("lines", [200, 20_000], ids=["many lines", "past the csv module's limit"])
def test_a_cell_may_be_long(priced, lines):
    limit = csv.field_size_limit()
    note = "gauge,bo,5,x\n" * lines
    answers, [problem] = priced(f'dataset,buyer,value,note\nd,ann,7,"{note}"\ne,ann,?,\n', budget=9)
    assert (answers, problem[0]) == ([("ann", None), ("d", 7)], lines + 3)
    assert csv.field_size_limit() == limit


def test_a_fault_elsewhere_does_not_split_a_sound_cell(priced):
    table = 'dataset,note,buyer,value,more\nc,"open,ann,1,\nd,"one\ntwo, three, four",ann,7\ne,,ann,2,\n'
    answers, problems = priced(table, budget=99)
    assert answers == [("ann", None), ("d", 7), ("e", 2)]
    assert problems == [(2, "invalid", "a quotation mark is never closed")]


def test_a_stray_quote_that_an_inch_mark_closes_swallows_no_rows(priced):
    answers, problems = priced('dataset,buyer,value\nc,"ann,1\nd,ann,2\ne,ann,3"\n', budget=99)
    assert answers == [("ann", None), ("d", 2)]
    assert [line for line, _, _ in problems] == [2, 4]


def test_a_stray_quote_in_a_title_hides_no_header(priced):
    assert priced('"Bids of May\ndataset,ann\n"d",7\n', budget=9) == ([("ann", None), ("d", 7)], [])


def test_lines_that_each_close_and_open_a_quote_are_read_a_few_times_each(priced, monkeypatch):
    calls = []
    reader = csv.reader
    monkeypatch.setattr(csv, "reader", lambda *given, **named: calls.append(1) or reader(*given, **named))
    sound = "".join(f"d{n},1\n" for n in range(60))
    _, problems = priced("dataset,ann\n" + sound + 'a","b\n' * 500, budget=99)
    assert len(problems) == 500
    assert len(calls) < 10 * 500


@pytest.mark.slow
def test_a_quote_that_runs_over_a_large_file_takes_bounded_memory(write, monkeypatch):
    monkeypatch.setattr("datapricer_adapters.logs.quoting.MAX_EVENT_BYTES", 2**21)
    table = 'dataset,buyer,value,note\nc,ann,1,"open\n' + (" " * 2**12 + "\n") * 2**13 + "d,ann,7,"
    stray, closed = write("stray", table), write("closed", table + '"')
    replay(write("small", "dataset,ann\nd,1\n"), budget=9)  # so that loading the kernel is not counted
    tracemalloc.start()
    try:
        summary = replay(stray, budget=9)
        with pytest.raises(LogError, match="closed:2: the quotation that starts here is too long"):
            replay(closed, budget=9)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (summary.revenue, summary.rejected) == (7, 1)
    assert peak_bytes < len(table) / 2


@pytest.mark.parametrize("cell", ['="007"', '"=""007"""', ' ="007" '])
def test_text_in_a_formula_is_that_text(priced, cell):
    table = f'="dataset",buyer,value\n{cell},ann,="9"\n007,bo,6\n'
    assert priced(table, budget=99) == ([("ann", None), ("bo", None), ("007", 6)], [])
