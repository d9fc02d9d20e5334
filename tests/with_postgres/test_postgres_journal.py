"""What every journal must do, on PostgreSQL."""

from contextlib import closing

import pytest

from datapricer.journal.stores import opened
from test_journal import *  # noqa: F403 (its tests, which get the fixture below)


@pytest.fixture(params=["postgres", "pgbouncer"])
def journal(request, calm_postgres):
    url = calm_postgres.url() if request.param == "postgres" else calm_postgres.pooled_url()
    with closing(opened(url, write=True)) as made:
        yield made
