"""`/healthz`, `/readyz` and `/metrics` of the web server."""

import resource

from prometheus_client.parser import text_string_to_metric_families

from datapricer import Engine, browsing
from web import ONLY_EU, READER, SHOP, bearer, hosted

NO_TOKEN = {"Authorization": ""}


async def samples(api, **options):
    reply = await api.get("/metrics", **options)
    assert reply.headers["content-type"].startswith("text/plain; version=0.0.4")
    families = text_string_to_metric_families(reply.text)
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


async def test_health_needs_no_token_and_no_engine(api, engine):
    await engine.close()
    assert (await api.get("/healthz", headers=NO_TOKEN)).json() == {"alive": True}


async def test_a_token_gets_the_figures_of_its_own_markets(api):
    await api.post("events", json=[*SHOP, SHOP[2], {"id": "d"}])
    await api.post("/v1/markets/eu/events", json=SHOP[0])
    assert (await api.get("datasets", headers=bearer(ONLY_EU))).status_code == 403
    async with api.stream("GET", "prices"):
        everything, own = await samples(api), await samples(api, headers=bearer(ONLY_EU))
    outcomes = {"applied": 2, "priced": 1, "duplicate": 1, "rejected": 1, "no_demand": 0}
    assert {name: everything["datapricer_events_total", "default", name] for name in outcomes} == outcomes
    assert everything["datapricer_revenue_total", "default"] == 880
    assert (
        everything["datapricer_streams", "default"] == everything["datapricer_requests_total", "", "403"] == 1
    )
    assert everything["datapricer_latency_seconds_count", "default"] == 2
    assert own["datapricer_requests_total", "eu", "200"] == 1
    assert own == {key: value for key, value in everything.items() if "eu" in key}
    for headers, status in ((NO_TOKEN, 401), (bearer(READER), 403)):
        assert (await api.get("/metrics", headers=headers)).status_code == status


async def test_it_is_not_ready_while_its_file_cannot_grow(launch, state):
    web = launch("web", "--state", state)
    async with web.client() as api:
        await api.post("events", json=SHOP)
        assert (await api.get("/readyz")).status_code == 200
        limits = resource.prlimit(web.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(web.process.pid, resource.RLIMIT_FSIZE, (2**18, limits[1]))
        assert (await api.get("/readyz")).status_code == 503
        assert "cannot write: File too large" in web.err.read_text()
        resource.prlimit(web.process.pid, resource.RLIMIT_FSIZE, limits)
        assert (await api.get("/readyz")).status_code == 200
    assert {path.name for path in state.parent.glob("tmp*")} == set()


async def test_it_is_not_ready_for_a_while_after_a_failed_commit(store, commits, monkeypatch):
    async with Engine(store, shared=True) as engine, hosted(engine) as api:

        async def statuses(event, failure):
            commits.fail = failure
            return (await api.post("events", json=event)).status_code, (await api.get("/readyz")).status_code

        monkeypatch.setattr(browsing, "_FAILURE_S", 600, raising=False)
        assert await statuses(SHOP[0], "before") == (503, 503)
        assert await statuses(SHOP[0], None) == (200, 200)
        monkeypatch.setattr(browsing, "_FAILURE_S", 0)
        assert await statuses(SHOP[1], "before") == (503, 200)
