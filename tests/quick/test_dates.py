from datetime import UTC, date, datetime, timedelta, timezone

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from datapricer_adapters import LogError
from datapricer_adapters.logs.dates import Dates, seconds_of
from datapricer_adapters.logs.iso_times import iso_seconds

DAY, MINUTE = date(2026, 3, 14), datetime(2026, 3, 14, 15, 9)


def settled(cells, order=None):
    dates = Dates("t")
    for line, cell in enumerate(cells, 2):
        dates.see(cell, line)
    dates.settle(order)
    return dates


@pytest.mark.parametrize(
    ("cell", "when"),
    [
        *((cell, DAY) for cell in ("2026-03-14", "2026/3/14", "20260314", "2026年3月14日", "46095")),
        *((cell, DAY) for cell in ("14/03/2026", "3/14/26", "14.3.2026", "14. 3. 2026", "14-03-2026")),
        *((cell, DAY) for cell in ("14-Mar-26", "March 14th, 2026", "Sat, 14 Mar 2026", "14 March 2026")),
        *((cell, MINUTE) for cell in ("2026-03-14T15:09:00", "2026-03-14 15:09:00.25", "46095.63125")),
        *((cell, MINUTE) for cell in ("3/14/2026 3:09 PM", "14.03.2026, 15:09", "Mar 14, 2026 at 3:09pm")),
        ("15:09 14/03/2026", MINUTE),
        ("3/14/2026 12:05 AM", datetime(2026, 3, 14, 0, 5)),
        ("2026-03-14 15:09:00 -0500", MINUTE.replace(tzinfo=timezone(timedelta(hours=-5)))),
        ("1773500940", MINUTE.replace(tzinfo=UTC)),
        ("1773500940000", MINUTE.replace(tzinfo=UTC)),
    ],
)
def test_a_date_is_read_as_people_and_spreadsheets_write_it(cell, when):
    dates = settled([cell])
    assert dates.read(cell) == when
    assert dates.seconds(cell) == seconds_of(when)


@pytest.mark.parametrize(
    "cell", ["soon", "now", "March", "14 March", "2026-02-30", "31/31/2026", "7", "15:09", "2026-03-14 25:00"]
)
def test_what_is_no_date_is_not_made_one(cell):
    for read in (settled([cell]).read, settled([cell]).seconds):
        with pytest.raises(ValueError, match="is not a date"):
            read(cell)
    assert iso_seconds([cell]) is None


def test_any_date_of_a_column_may_say_which_is_the_day():
    assert settled(["01/02/2026 9:00", "01/13/2026 10:00"]).read("01/02/2026") == date(2026, 1, 2)
    assert settled(["01/02/2026", "13/01/2026"], "month-first").read("01/02/2026") == date(2026, 2, 1)


def test_where_day_and_month_could_be_swapped_it_asks():
    with pytest.raises(LogError, match=r"t:3: in '01/02/2026 9:00', .* give --dates day-first or"):
        settled(["01/01/2026", "01/02/2026 9:00"])
    assert settled(["01/02/2026"], "month-first").read("01/02/2026") == date(2026, 1, 2)
    with pytest.raises(LogError, match=r"t:3: '01/13/2026' has day and month the other way round .* line 2"):
        settled(["13/01/2026", "01/13/2026"])


FORMS = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%dT%H:%M:%S.%f+00:00", "%d/%m/%Y %H:%M:%S"]
FORMS += ["%-d.%-m.%Y %-H:%M:%S", "%b %-d, %Y %-I:%M:%S %p"]


@settings(max_examples=150)
@given(st.datetimes(datetime(1950, 1, 1), datetime(2100, 1, 1)), st.sampled_from(FORMS))
def test_every_way_of_reading_gives_the_same_second(moment, form):
    cell = moment.strftime(form)
    second = (moment - datetime(1970, 1, 1)) // timedelta(seconds=1)
    dates = settled([cell], "day-first")
    assert seconds_of(dates.read(cell)) == dates.seconds(cell) == second
    assert iso_seconds([cell]) == (second if form.startswith("%Y") else None)
