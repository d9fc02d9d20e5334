"""Three real nats-servers as one JetStream cluster, on free loopback ports."""

import asyncio
import json
import secrets
import subprocess
import urllib.request
from concurrent.futures import ThreadPoolExecutor

from brokers import free_port, listening, wait_for
from datapricer_adapters import Broker
from datapricer_adapters.brokers import open_link
from datapricer_adapters.brokers.own import find_server
from datapricer_adapters.brokers.topics import NatsTopics
from datapricer_adapters.cluster.journal import JetStreamJournal
from datapricer_adapters.cluster.streams import journal_name


class Cluster:
    def __init__(self, folder, settings=""):
        """`settings` go into each server's jetstream block."""
        self.folder, self.processes = folder, {}
        self.ports, routes, self._monitors = ({name: free_port() for name in "abc"} for _ in range(3))
        self.urls = {name: f"nats://127.0.0.1:{port}" for name, port in self.ports.items()}
        self.url = ",".join(self.urls.values())
        folder.mkdir()
        peers = ", ".join(f'"nats://127.0.0.1:{port}"' for port in routes.values())
        for name in self.ports:
            (folder / f"{name}.conf").write_text(
                f'server_name: {name}\nlisten: "127.0.0.1:{self.ports[name]}"\n'
                f'http: "127.0.0.1:{self._monitors[name]}"\njetstream {{ store_dir: {name}\n{settings} }}\n'
                f'cluster {{ name: test, listen: "127.0.0.1:{routes[name]}", routes: [{peers}] }}\n'
            )

    def start(self, names="abc"):
        for name in names:
            with (self.folder / f"{name}.log").open("ab") as log:
                command = [find_server(), "-c", f"{name}.conf"]
                self.processes[name] = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        wait_for(lambda: all(listening(self.ports[name]) for name in names))
        return self

    def kill(self, names):
        for name in names:
            process = self.processes.pop(name)
            process.kill()
            process.wait()

    def stop(self):
        self.kill(list(self.processes))

    def report(self, name, page):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{self._monitors[name]}/{page}") as reply:
            return json.load(reply)

    def streams(self):
        """Each stream that has a leader, as that leader reports it."""
        return {
            stream["name"]: stream
            for name in self.processes
            for account in self.report(name, "jsz?streams=1&config=1&consumers=1").get("account_details", [])
            for stream in account.get("stream_detail", [])
            if stream["cluster"].get("leader") == name
        }

    def leader(self, stream):
        return wait_for(lambda: self.streams().get(stream))["cluster"]["leader"]


class Tenant:
    def __init__(self, cluster):
        self.cluster, self.url, self.prefix = cluster, cluster.url, f"t{secrets.token_hex(4)}"
        self.topics = NatsTopics(self.prefix)
        self.stream = journal_name(self.topics)
        self.state = ["--state", self.url, "--prefix", self.prefix]
        self._journals = []

    def journal(self, write=True):
        self._journals.append(JetStreamJournal(Broker(self.url), self.topics, write=write))
        return self._journals[-1]

    def close(self):
        for journal in self._journals:
            journal.close()

    def ask(self, method, *arguments):
        """One call on a `NatsLink`."""

        async def call():
            async with open_link(Broker(self.url)) as link:
                link.timeout_s = 30
                return await getattr(link, method)(*arguments)

        with ThreadPoolExecutor(1) as thread:  # the test may be on a loop
            return thread.submit(asyncio.run, call()).result()

    def stored(self, kind):
        """The number of messages of one kind in the journal's stream."""
        body = {"subjects_filter": f"{self.stream}.{kind}.*"}
        return sum(
            (self.ask("api", f"STREAM.INFO.{self.stream}", body)["state"].get("subjects") or {}).values()
        )
