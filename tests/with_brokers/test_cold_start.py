"""`serve` with a cache that lacks something."""

from brokers import wait_for
from peers import BUYER, DATASET, only_nats, peer_of


@only_nats
async def test_serve_answers_before_everything_is_compiled(cold_cache, server, serve):
    served = serve(server.start().url).ready()
    async with peer_of(server) as peer:
        await peer.send(BUYER, DATASET)
        assert (await peer.hear_price())["reason"] == "priced"
    assert not cold_cache.is_complete()
    cold_cache.let_compile()
    wait_for(cold_cache.is_complete)
    assert served.end() == 0


@only_nats
async def test_only_a_worker_that_would_take_markets_waits_for_the_compiler(cold_cache, server, serve):
    serve(server.start().url, "--shared").ready()
    async with peer_of(server) as peer:
        await peer.send(BUYER)
        await peer.hear(1)
    second = serve(server.url, "--shared")
    wait_for(lambda: "waiting for the compiler" in second.err.read_text())
    assert (second.get("/healthz")[0], second.get("/readyz")[0]) == (200, 503)
    cold_cache.let_compile()
    events = [line["event"] for line in second.ready().log()]
    assert events.index("everything is compiled") < events.index("subscribed")
