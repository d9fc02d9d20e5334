"""Tables' options and misnamed fields, through `serve` and `publish`."""

import json

import pytest

from datapricer_adapters import record
from support import exact
from test_misnamed import REFUND, SHOP
from test_own_tables import BIDS, COLUMNS, OPTIONS


def test_every_command_takes_the_options(cli, write, server, serve):
    log = write("log", BIDS)
    assert exact(cli("solve", log, *OPTIONS, "--json").stdout)["prices"] == {"7": 50, "8": 5}
    compared = exact(cli("compare", log, "--truth", log, "--history", log, *OPTIONS, "--json").stdout)
    assert compared["policies"]["greedy"]["revenue"] == 55
    [part] = record(log, column=COLUMNS, repeated="highest", budget="100").solve()
    assert part.solution.revenue == 55
    serve(server.start().url, "--history", log, *OPTIONS[:4]).ready()
    assert cli("publish", write("ann", "buyer,budget\nann,45\n"), "--to", server.url).exit_code == 0
    published = exact(cli("publish", log, *OPTIONS, "--to", server.url, "--json").stdout)
    assert (published["datasets"], published["rejected"]) == (2, 0)


@pytest.mark.parametrize("server", ["nats"], indirect=True)
def test_publish_counts_no_misnamed_refund_and_sends_every_retry(cli, write, server, serve):
    def publish(events):
        result = cli("publish", write("log", events), "--to", server.url, "--json")
        summary = json.loads(result.stdout)
        return summary["revenue"], summary["rejected"], summary["duplicates"]

    serve(server.start().url).ready()
    assert publish([*SHOP, REFUND | {"refund_amount": 5}]) == (100, 1, 0)
    publish([REFUND])
    assert publish([REFUND | {"refund_amount": 5, "market": None}]) == (0, 0, 1)
