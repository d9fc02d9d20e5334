"""`datapricer serve`."""

import asyncio
import dataclasses
import logging
import os
import shlex
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

import click
from click.core import ParameterSource

from datapricer import Engine
from datapricer.compiling import loading_kernels
from datapricer.engine import name_of

from ..brokers.address import Broker, kind_of
from ..brokers.base import BrokerError
from ..brokers.own import HOST, OwnBroker
from ..brokers.topics import DEFAULT_PREFIX, MqttTopics
from ..loop import run
from ..replaying.pricers import history_of
from ..serving.service import Service
from .connecting import broker_options, cluster_topics, is_broker, pop_broker, setting
from .printing import announce
from .reading import policy_options, pop_reader, table_options
from .running import DEFAULT_STATE, host_and_port, log_level_option, logged, state_option, until_stopped

_log = logging.getLogger("datapricer")

_NOT_WITH_SHARED = {
    "state": "a worker's state is in the cluster; `datapricer copy FILE URL` puts a file's there",
    "topic": "workers share out events by the market in their topic",
    "client_id": "each worker names itself",
}
_PORT = click.IntRange(0, 65535)


def _show_how_to_send(own: OwnBroker, state: str, prefix: str, topic: str | None) -> None:
    events = MqttTopics(prefix).of("default", "events") if topic is None else topic
    prices = MqttTopics(prefix).of_all("prices")
    mqtt, flag = (
        f"-h {HOST} -p {own.ports['mqtt']}",
        "" if prefix == DEFAULT_PREFIX else f" --prefix {prefix}",
    )
    announce(
        f"Serving {state} on {own.broker} and mqtt://{HOST}:{own.ports['mqtt']}. Ctrl-C stops it.",
        *([] if topic else [f"  Send a log:     datapricer publish LOG --to {own.broker}{flag}"]),
        f"  Send an event:  mosquitto_pub {mqtt} -q 1 -t {shlex.quote(events)} "
        """-m '{"id": "hello", "values": {}, "min_price": 5}'""",
        f"  Watch prices:   mosquitto_sub {mqtt} -t '{prices}'",
    )


@asynccontextmanager
async def _alone(
    broker: Broker, own: OwnBroker | None, state: str, settings: dict[str, Any], options: dict[str, Any]
) -> AsyncIterator[Service]:
    _log.info("opening the state", extra={"state": name_of(state)})
    async with Engine(state, **settings) as engine, AsyncExitStack() as stack:
        if own:
            stack.enter_context(own.claimed())
            stack.push_async_callback(own.stop)
            await own.start()
            broker = own.broker
            stack.callback(asyncio.create_task(own.keep_running()).cancel)
        await stack.enter_async_context(loading_kernels())
        service = await stack.enter_async_context(Service(engine, broker, **options))
        if own:
            _show_how_to_send(own, name_of(state), options["prefix"], options["topic"])
        yield service


@asynccontextmanager
async def _among_workers(
    broker: Broker, lease_s: int, settings: dict[str, Any], options: dict[str, Any]
) -> AsyncIterator[Service]:
    from ..cluster.journal import JetStreamJournal
    from ..cluster.worker import Worker

    if os.path.exists(DEFAULT_STATE):
        _log.warning("a worker does not read the state file here; see `copy`", extra={"state": DEFAULT_STATE})
    prefix, http = options["prefix"], options["http"]
    journal = JetStreamJournal(broker, cluster_topics(broker, prefix), write=True)
    overrides = {
        name: str(settings[name]) for name in ("policy", "tick", "seed") if settings[name] is not None
    }
    _log.info("joining the workers", extra={"broker": str(broker), "lease_s": lease_s} | overrides)
    async with (
        Engine(journal, **settings) as engine,
        loading_kernels() as compiled,
        Worker(
            engine, journal, broker, lease_s=lease_s, prefix=prefix, http=http, compiled=compiled
        ) as worker,
    ):
        yield worker


def _check_mode(url: str | None, state: str, shared: bool) -> None:
    def given(name: str) -> bool:
        return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT

    if not shared:
        if is_broker(state):
            raise BrokerError(
                "--state is a file or PostgreSQL; to keep it in a cluster, use `serve URL --shared`"
            )
        if given("lease"):
            raise BrokerError("--lease is for workers, and needs --shared")
    elif not url:
        raise BrokerError("--shared needs a cluster's servers, such as nats://a,nats://b,nats://c")
    for name in filter(given, _NOT_WITH_SHARED if shared else ()):
        raise BrokerError(
            f"--{name.replace('_', '-')} (or DATAPRICER_{name.upper()}) cannot go with --shared: "
            + _NOT_WITH_SHARED[name]
        )


@click.command(short_help="Price live from a broker.")
@click.argument("url", required=False, envvar="DATAPRICER_URL")
@state_option
@setting("--shared", is_flag=True, help="Be one of many workers, with the state in the NATS cluster.")
@setting(
    "--lease",
    type=click.IntRange(2, 600),
    metavar="S",
    default=5,
    help="How long a silent worker keeps its markets.",
)
@setting("--topic", metavar="T", help="Take events from this topic, not the one under the prefix.")
@setting("--http", metavar="HOST:PORT", callback=host_and_port, help="Serve /healthz, /readyz and /metrics.")
@policy_options(setting)
@table_options(setting)
@broker_options
@setting(
    "--client-id", metavar="ID", help="Names the session or consumer group; by default after the topics."
)
@setting("--nats-port", type=_PORT, metavar="N", help="Of its own broker: 4222 if free; 0 for any.")
@setting("--mqtt-port", type=_PORT, metavar="N", help="Of its own broker: 1883 if free; 0 for any.")
@log_level_option
def serve(url: str | None, state: str, shared: bool, lease: int, log_level: str, **options: Any) -> None:
    """Price the events that arrive on the broker at URL, and publish the answers.

    URL is mqtt://, mqtts://, nats://, tls:// or kafka://. A cluster's servers are joined by commas. With
    none, it starts a broker of its own on this machine. Every option is also an environment
    variable: DATAPRICER_URL, DATAPRICER_STATE, DATAPRICER_TLS_CA and so on.
    """
    ports = {kind: options.pop(f"{kind}_port") for kind in ("nats", "mqtt")}
    with logged(log_level):
        _check_mode(url, state, shared)
        settings = {name: options.pop(name) for name in ("policy", "tick", "seed")}
        settings["history"] = history_of(pop_reader(options), options.pop("history"))
        broker = pop_broker(url or f"nats://{HOST}", options)
        if not url and dataclasses.replace(broker, mqtt_version=None) != Broker(broker.url):
            raise BrokerError("credentials and TLS are for a broker at a URL; the engine's own has neither")
        kind_of(broker).topics(options["prefix"], options["topic"])  # refused before anything is made
        if shared:
            serving = _among_workers(broker, lease, settings, options)
        else:
            serving = _alone(broker, None if url else OwnBroker(state, ports), state, settings, options)
        run(until_stopped(serving))
