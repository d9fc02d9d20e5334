"""How a PostgreSQL URL is read, and that its password is never shown."""

import sys
import traceback
from pathlib import Path

import pytest

from brokers import free_port
from datapricer import Engine, StateError, StateReader
from datapricer.journal.postgres.address import Address
from datapricer.journal.stores import opened
from support import LOGS


@pytest.mark.parametrize(
    ("given", "name", "for_libpq"),
    [
        ("postgres://u:p%40?@h:1/d", "postgresql://u@h:1/d", "postgresql://u:p%40?@h:1/d"),
        ("postgresql+asyncpg://u@h/d\n", "postgresql://u@h/d", "postgresql://u@h/d"),
        (
            "postgresql:///d?host=/run&schema=A-1",
            "postgresql:///d?host=/run&schema=A-1",
            "postgresql:///d?host=/run",
        ),
        (
            "postgresql://[::1]:1,b/d?password=p",
            "postgresql://[::1]:1,b/d",
            "postgresql://[::1]:1,b/d?password=p",
        ),
    ],
)
def test_a_url_is_shown_without_its_password(given, name, for_libpq):
    assert (str(Address(given)), Address(given).for_libpq) == (name, for_libpq)


@pytest.mark.parametrize(
    "state",
    [
        "postgresql://shop:SECRET@{host}/postgres",
        "postgresql://shop@{host}/postgres?password=SECRET",
        "postgresql://shop:SECRET@127.0.0.1:{closed}/postgres",
        "postgresql://shop:a@SECRET@{host}/postgres",
        "postgresql://shop:1/SECRET@{host}/postgres",
        "postgresql://shop:SECRET%zz@{host}/postgres",
        "postgresql://shop:SECRET%ff@{host}/postgres",
        "postgresql://shop:SECRET%00@{host}/postgres",
        "postgresql://shop:SECRET/postgres",
        "postgresql://{host}?password=SECRET@a",
        "postgresql://{host}/postgres?password=a&SECRET",
        "postgresql://shop:SECRET@{host}/postgres?schema=a;b",
        "postgresql://shop:SECRET@{host}/postgres?connect_timeout=soon",
        "postgressql://shop:SECRET@{host}/postgres",
        "jdbc:postgresql://{host}/postgres?password=SECRET",
        " postgresql://shop:SECRET@{host}/postgres",
        "host=127.0.0.1 user=shop password=SECRET",
        '"postgresql://shop:SECRET@{host}/postgres"',
        "DATABASE_URL=postgresql://shop:SECRET@{host}/postgres",
        "postgresql://{host}/postgres?password=a&SECRET=b",
        "Host=127.0.0.1;Password=SECRET",
    ],
)
async def test_a_password_appears_in_no_message_or_log(
    state, calm_postgres, cli, caplog, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    caplog.set_level("DEBUG")
    state = state.format(host=f"127.0.0.1:{calm_postgres.port}", closed=free_port())
    shown = []
    for given in (state, Path(state)):
        with pytest.raises(StateError) as refusal:
            await Engine(given).open()
        shown += traceback.format_exception(refusal.value)
    for command in (["status", "--state"], ["replay", LOGS / "buyers.csv", "--state"], ["copy", "none.db"]):
        shown.append((done := cli(*command, state)).output)
        assert done.exit_code == 2
    assert ("SECRET" in "".join(shown) + caplog.text, list(tmp_path.iterdir())) == (False, [])


def test_a_url_in_the_wrong_place_is_shown_without_its_password(cli):
    for url in ("postgresql://shop:SECRET@127.0.0.1:1/shop", "postgresql://127.0.0.1:1/shop?password=SECRET"):
        for arguments in (["replay", url], ["copy", "a", "b", url], ["export", "--state", url, "--out", url]):
            done = cli(*arguments)
            assert (done.exit_code, "127.0.0.1:1" in done.output, "SECRET" in done.output) == (2, True, False)


def test_an_unknown_parameter_is_named_and_an_odd_path_stays_a_path(tmp_path):
    with pytest.raises(StateError, match='libpq has no parameter "pgbouncer"'):
        StateReader("postgresql://127.0.0.1:1/shop?pgbouncer=true")
    (folder := tmp_path / "a b dbname=postgres:").mkdir()
    opened(f"{folder}//prices.db", write=True).close()
    assert (folder / "prices.db").exists()


async def test_without_psycopg_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "datapricer.journal.postgres.journal", None)
    with pytest.raises(StateError, match="needs datapricer's extra `postgres`"):
        await Engine("postgresql://127.0.0.1:1/none").open()
