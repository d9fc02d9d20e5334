"""Tables are read by column where that is possible, and must give what reading by row gives."""

import json
import random

import pytest

from datapricer_adapters.logs import json_rows, quoting, spool
from datapricer_adapters.logs.table_events import TableEvents
from datapricer_adapters.logs.tables import Table
from support import first_is_quick

ODD_CELLS = ["", " ann", "ann\t", "Zoë", "NA", "1,5", "1.250", "$7", "-3", "1e3", "4.1E+11", "Total", "---"]


def bids(seed):
    luck = random.Random(seed)
    rows = [
        [f"d{luck.randrange(60)}", f"b{luck.randrange(9)}", f"{luck.uniform(1, 99):.{luck.choice('024')}f}"]
        for _ in range(400)
    ]
    for _ in range(seed % 5):
        luck.choice(rows)[luck.randrange(3)] = luck.choice(ODD_CELLS)
    return rows


def as_csv(rows):
    lines = [",".join(f'"{cell}"' if "," in cell else cell for cell in row) for row in rows]
    return "\n".join(["dataset,buyer,value", *lines])


def as_json(rows):
    def value(cell):
        return cell if cell.replace(".", "").isdigit() else json.dumps(cell)

    return "\n".join(f'{{"dataset":{value(d)},"buyer":{value(b)},"value":{value(v)}}}' for d, b, v in rows)


@pytest.mark.parametrize("form", [as_csv, as_json])
@pytest.mark.parametrize("seed", [0, 1, *first_is_quick(range(2, 20))])
def test_columns_and_rows_give_the_same_answers(priced, monkeypatch, seed, form):
    monkeypatch.setattr("datapricer_adapters.logs.pages._PAGE_BYTES", 500)
    monkeypatch.setattr(spool, "_BLOCK_BYTES", 9000)
    options = {"budget": 900, "repeated": ["highest", "last", None][seed % 3], "decimal": "point"}
    by_column = priced(form(bids(seed)), **options)
    assert len(by_column[0]) > 10

    monkeypatch.setattr(quoting, "as_block", lambda *_: None)
    monkeypatch.setattr(json_rows, "_by_key", lambda *_: None)
    monkeypatch.setattr(Table, "_kept_at_once", lambda *_: None)
    monkeypatch.setattr(TableEvents, "_plain_values", lambda *_: None)
    assert priced(form(bids(seed)), **options) == by_column


@pytest.mark.parametrize("seed", range(10))
def test_sorting_through_the_file_is_stable(monkeypatch, seed):
    monkeypatch.setattr(spool, "_BATCH_BYTES", 900)
    monkeypatch.setattr(spool, "_BLOCK_BYTES", 70)
    luck = random.Random(seed)
    rows = [(luck.randrange(2 ** (seed + 1)), place) for place in range(500)]
    parts = spool.Spool().sort("t", spool.by_column((row, 10) for row in rows))
    assert [row for columns in parts for row in zip(*columns, strict=True)] == sorted(rows)
