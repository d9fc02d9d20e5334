"""Under the documented rights, a tenant that listens to all it may hears only its own market."""

import asyncio
import re
from contextlib import suppress

import aiomqtt
import nats

from datapricer_adapters import Service
from datapricer_adapters.brokers import open_link
from datapricer_adapters.brokers.base import Lost
from peers import BUYER, address, alone_and_shared, eventually, logged, only_mqtt, only_nats, peer_of, serving
from support import ROOT, blocks

SECRETS = [BUYER | {"budget": 98765}, {"id": "theirs", "values": {"acme": 43210}}]
DOCS = ROOT / "docs"


def nats_rights(shared):
    """With a second tenant, made as the first is."""
    [(_, rights)] = blocks(DOCS / "serving.md", "hocon")
    rights = re.sub(r"\$\w+_PASSWORD", "p", rights)
    if shared:
        [(_, workers)] = blocks(DOCS / "cluster.md", "hocon")
        rights = re.sub(r"permissions: \{.*?\}", lambda _: workers, rights, count=1, flags=re.DOTALL)
    [tenant] = re.findall(r"\{user: eu-shop.*?\}\}", rights, re.DOTALL)
    return rights.replace(tenant, f"{tenant}\n{tenant.replace('eu', 'us')}")


def login(server, user):
    return server.url.replace("//", f"//{user}:p@")


async def overheard(server, rights, shared, cli, write):
    """By one tenant, while both send events and the operator reads the state."""
    heard = []

    async def keep(message):
        heard.append(message)

    async def ignore(_):
        pass

    async with await nats.connect(login(server.start(rights), "eu-shop"), error_cb=ignore) as spy:
        wide = {">", "*.>", "_INBOX.>", "_DATAPRICER.>", "$JS.>", "$KV.>", "datapricer-journal.>"}
        for subject in wide | set(re.findall(r'"(\S+?)"', rights)):
            await spy.subscribe(subject, cb=keep)
        await spy.flush()
        async with serving(login(server, "datapricer"), shared):
            for market, events in (("us", SECRETS), ("eu", [{"id": "ours", "values": {}}])):
                log = write("log", [event | {"market": market} for event in events])
                done = await asyncio.to_thread(cli, "publish", log, "--to", login(server, f"{market}-shop"))
                assert done.exit_code == 0
                if shared:
                    assert cli("verify", "--state", login(server, "datapricer")).exit_code == 0
        await eventually(lambda: any(b'"ours"' in message.data for message in heard))
    return heard


@only_nats
@alone_and_shared
async def test_on_nats(server, shared, cli, write, caplog):
    heard = await overheard(server, nats_rights(shared), shared, cli, write)
    assert {re.sub(r"(?<=_INBOX.eu-shop).*", "", message.subject) for message in heard} == {
        "datapricer.eu.prices",
        "_INBOX.eu-shop",
    }
    assert not logged(caplog, "tenants")


@only_nats
@alone_and_shared
async def test_a_tenant_with_every_inbox_hears_no_budget_or_value(server, shared, cli, write):
    rights = re.sub(r"_INBOX\.\w+-shop", "_INBOX", nats_rights(shared))
    rights = rights.replace('["_DATAPRICER.>"]', '["_DATAPRICER.>", "_INBOX.>"]')
    heard = await overheard(server, rights, shared, cli, write)
    assert not [message for message in heard if re.search(b"98765|43210|theirs", message.data)]


@only_nats
@alone_and_shared
async def test_an_engine_with_the_first_releases_rights_serves_and_warns(server, shared, cli, write, caplog):
    await overheard(
        server, re.sub(r"_INBOX\.\w+-shop|_DATAPRICER", "_INBOX", nats_rights(shared)), shared, cli, write
    )
    assert len(logged(caplog, "let this user subscribe to _DATAPRICER.>")) == 1


@only_mqtt
async def test_on_mosquitto(server, engine):
    [_, (_, rules)] = blocks(DOCS / "serving.md", "conf")
    (server.folder / "rules").write_text(rules + "user us-shop\ntopic datapricer/us/#\n")
    server.start("acl_file rules")
    async with (
        Service(engine, address(server, username="datapricer")),
        aiomqtt.Client("127.0.0.1", server.port, username="eu-shop") as spy,
        peer_of(server, username="us-shop") as other,
    ):
        for topic in ("#", "$SYS/#", "$share/spies/#", "datapricer/us/events", "datapricer/us/prices"):
            await spy.subscribe(topic, 1)
        with suppress(Lost):  # on 3.1.1, Mosquitto may refuse by hanging up
            async with open_link(address(server, username="eu-shop")) as forger:
                await forger.publish([("datapricer/us/events", b'{"type": "period", "id": "forged"}')])
        await other.send(*SECRETS, topic="datapricer/us/events")
        assert {answer["id"] for answer in await other.hear(2)} == {"acme", "theirs"}
        await spy.publish("datapricer/eu/events", '{"id": "ours", "values": {}}', 1)
        assert (await anext(spy.messages)).topic.value == "datapricer/eu/prices"
