"""What every journal must do, on a NATS cluster."""

import pytest

from test_journal import *  # noqa: F403 (its tests, which get the fixture below)


@pytest.fixture
def journal(tenant):
    return tenant.journal()
