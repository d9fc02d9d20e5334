"""The client that openapi-python-client makes of the OpenAPI document, against the server."""

import asyncio
import importlib
import json
import subprocess
import sys

import httpx
import pytest

from brokers import PATIENCE_S
from datapricer import Engine, json_schema
from web import OPERATOR, READER, SHOP, hosted

PACKAGE = "generated_client"


async def fetch_document():
    async with Engine() as engine, hosted(engine) as api:
        return (await api.get("/openapi.json")).json()


@pytest.fixture(scope="module")
def document():
    return asyncio.run(fetch_document())


@pytest.fixture(scope="module")
def models(document, tmp_path_factory):
    """Generates the client, and fails at any warning."""
    folder = tmp_path_factory.mktemp("client")
    (folder / "openapi.json").write_text(json.dumps(document))
    (folder / "config.json").write_text('{"post_hooks": []}')  # they only format the code
    command = [sys.executable, "-m", "openapi_python_client", "generate", "--fail-on-warning"]
    command += [
        "--path",
        "openapi.json",
        "--config",
        "config.json",
        "--meta",
        "none",
        "--output-path",
        PACKAGE,
    ]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield importlib.import_module(f"{PACKAGE}.models")


class UntilAPrice(httpx.AsyncByteStream):
    """The generated client reads an answer to its end, and a stream has none."""

    def __init__(self, stream):
        self.stream = stream

    async def __aiter__(self):
        text = b""
        async for chunk in self.stream:
            yield chunk
            text += chunk
            if text.endswith(b"}\n\n"):
                return

    async def aclose(self):
        await self.stream.aclose()


async def cut_streams(reply):
    if reply.headers["content-type"] == "text/event-stream":
        reply.stream = UntilAPrice(reply.stream)


@pytest.fixture
def call(api, models):
    """Calls an operation by its id, and gives the parsed answer. `call.used` has the ids so far."""

    async def call_operation(name, *path, token=OPERATOR, **arguments):
        call_operation.used.add(name)
        client = importlib.import_module(PACKAGE).AuthenticatedClient(
            api.url,
            token,
            timeout=PATIENCE_S,
            verify_ssl=False,  # loading the certificates would take longer than the call
            raise_on_unexpected_status=True,
            httpx_args={"trust_env": False, "event_hooks": {"response": [cut_streams]}},
        )
        operation = importlib.import_module(f"{PACKAGE}.api.default.{name}")
        async with client:
            return await operation.asyncio(*path, client=client, **arguments)

    call_operation.used = set()
    return call_operation


async def test_it_sends_every_type_of_event(call, models):
    interests = models.BuyerInterestsType0.from_dict({"weather": 2})
    values = models.DatasetValuesType0.from_dict({"acme": "120.5"})
    topics = models.DatasetTopicsType0.from_dict({"weather": 0.5})
    meta = models.DatasetMetaType0.from_dict({"sku": [7]})
    events = [
        models.Settings(type_="settings", id="live", sales=models.SettingsSalesType0.REPORTED),
        models.Buyer(type_="buyer", id="acme", budget=500, interests=interests),
        models.Dataset(id="storms", values=values, meta=meta),
        models.Dataset(id=7, records=30, topics=topics),
        models.Purchase(type_="purchase", id="order", buyer="acme", dataset="storms"),
        models.Refund(type_="refund", id="credit", purchase="order", amount=20),
        models.Close(type_="close", id="end", dataset="storms"),
        models.TopUp(type_="top_up", id="more", buyer="acme", amount=10),
        models.BuyerUpdate(type_="buyer_update", id="raise", buyer="acme", budget=600),
        models.Period(type_="period", id="june"),
        models.Buyer(type_="buyer", id="ample", budget="unlimited"),
        models.Dataset(id="maps", list_price=90, tags=["seller"]),
        models.View(type_="view", id="seen", dataset="maps", buyer="ample"),
        models.Reprice(type_="reprice", id="sale", dataset="maps", price=70),
        models.Delist(type_="delist", id="gone", dataset="maps"),
        models.Renew(type_="renew", id="july", buyer="acme"),
    ]
    kinds = {each["$ref"].removeprefix("#/$defs/") for each in json_schema()["$defs"]["event"]["oneOf"]}
    assert {event.to_dict().get("type", "dataset") for event in events} == kinds

    answers = [await call("post_events", "eu", body=event) for event in events]
    assert [answer.seq for answer in answers] == list(range(1, len(events) + 1))
    prices = [answer for answer in answers if isinstance(answer, models.Price)]
    assert [price.price for price in prices] == [120.5, 30, 90, 70, None]
    assert (prices[1].id, prices[-1].dataset, prices[-1].previous) == ("7", "maps", 70)
    assert prices[0].meta["sku"] == [7]

    again = await call("post_events", "eu", body=events)
    assert [type(answer) for answer in again] == [type(answer) for answer in answers]
    assert all(answer.duplicate is True for answer in again)

    envelope = models.CloudEvent(specversion="1.0", source="shop", data=events[2])
    assert (await call("post_events", "eu", body=envelope)).price == 120.5


async def test_it_reads_every_route(call, models, engine, document):
    await engine.submit_many(SHOP)
    values = models.SupposedValuesType0.from_dict({"larkfield": 80})
    assert (await call("post_quote", "default", body=models.Supposed(values=values))).price == 80
    settings = models.Settings(type_="settings", id="learn", policy="adaptive")
    assert (await call("post_events", "default", body=settings)).seq == 4
    assert (await call("list_markets")).markets == ["default"]
    assert (await call("get_totals", "default")).revenue == 880
    page = await call("list_datasets", "default", order=models.ListDatasetsOrder.NEWEST)
    assert page.datasets == [await call("get_dataset", "default", "storm-tracks")]
    assert page.datasets[0].price == 480
    explanation = await call("get_explanation", "default", "storm-tracks", runners_up=1)
    assert {payment.buyer: payment.paid for payment in explanation.payments} == {
        "larkfield": 480,
        "heronbay": 400,
    }
    assert '"price":480' in await call("stream_prices", "default", last_event_id=0)
    assert (await call("get_buyer", "default", "larkfield")).residual == 1020
    first = await call("list_buyers", "default", limit=1)
    second = await call("list_buyers", "default", cursor=first.next_)
    assert [buyer.id for buyer in first.buyers + second.buyers] == ["heronbay", "larkfield"]
    await engine.submit_many(
        [{"type": "settings", "id": "live", "sales": "reported"}, {"id": "maps", "list_price": 90}]
    )
    assert [(each.id, each.price) for each in (await call("list_listings", "default")).listings] == [
        ("maps", 90)
    ]
    assert (await call("get_uplift", "default")).estimate is None
    reprice = models.SupposedReprice(type_="reprice", dataset="maps", list_price=70)
    assert (await call("post_quote", "default", body=reprice)).price == 70
    assert (await call("ready")).ready is True
    assert (await call("alive")).alive is True
    assert "datapricer_" in await call("get_metrics")
    operations = [operation for path in document["paths"].values() for operation in path.values()]
    assert call.used == {operation["operationId"] for operation in operations}


async def test_it_reads_refusals(call, models):
    top_up = models.TopUp(type_="top_up", id="more", buyer="nobody", amount=1)
    assert (await call("post_events", "eu", body=top_up)).code == models.RejectedCode.UNKNOWN_BUYER
    [answer] = await call("post_events", "eu", body=[top_up])
    assert isinstance(answer, models.Rejected)
    assert (await call("get_buyer", "eu", "nobody")).code == "unknown_buyer"
    assert (await call("get_totals", "eu", token=READER)).code == "forbidden"
    assert (await call("list_markets", token="unknown")).code == "unauthorized"
