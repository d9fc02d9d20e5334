"""A real PostgreSQL server and PgBouncer as child processes, on free loopback ports."""

import itertools
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from glob import glob
from pathlib import Path

import psycopg

from brokers import free_port, listening, wait_for
from support import lacking

PASSWORD = "hush-hush-4711"
_PATH = os.pathsep.join([os.environ["PATH"], *sorted(glob("/usr/lib/postgresql/*/bin"))[::-1], "/usr/sbin"])
_schemas = itertools.count()


def _program(name, package):
    return shutil.which(name, path=_PATH) or lacking(package)


class Postgres:
    """Unless it is `durable`, it survives its own crash but not the machine's."""

    def __init__(self, *, durable=False, standby_of=None):
        self._programs = Path(_program("initdb", "postgresql")).resolve().parent
        # Neither program runs as root, and another user cannot enter pytest's directories.
        nobody = pwd.getpwnam("nobody")
        self._user = {"user": nobody.pw_uid, "group": nobody.pw_gid} if os.geteuid() == 0 else {}
        self.folder = Path(tempfile.mkdtemp(prefix="datapricer-postgres-"))
        (self.folder / "password").write_text(PASSWORD)
        if self._user:
            os.chown(self.folder, *self._user.values())
        self.host, self.port = "127.0.0.1", free_port()
        self.process, self._bouncer, self._durable = None, None, durable
        if standby_of:
            program = "pg_basebackup"
            options = ["-d", standby_of.database_url(), "--write-recovery-conf", "--checkpoint=fast"]
        else:
            program = "initdb"
            options = ["-U", "shop", "-A", "scram-sha-256", "--pwfile=password", "-E", "UTF8", "--no-locale"]
        assert self._spawn(self._programs / program, "-D", "data", "--no-sync", *options).wait() == 0

    def _spawn(self, *command):
        with (self.folder / "log").open("ab") as log:
            return subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log, **self._user)

    def database_url(self, port=None):
        return f"postgresql://shop:{PASSWORD}@{self.host}:{port or self.port}/postgres"

    def url(self, port=None):
        """Of a state of its own."""
        return f"{self.database_url(port)}?schema=test_{next(_schemas)}"

    def start(self, *more_settings):
        settings = [f"listen_addresses={self.host}", "unix_socket_directories=", f"fsync={self._durable}"]
        settings += ["wal_retrieve_retry_interval=50", *more_settings]
        options = [part for setting in settings for part in ("-c", setting)]
        self.process = self._spawn(self._programs / "postgres", "-D", "data", "-p", str(self.port), *options)

        def ready():
            assert self.process.poll() is None, (self.folder / "log").read_text()
            with suppress(psycopg.OperationalError):
                return self.sql("SELECT 1")

        wait_for(ready)
        return self

    def connect(self, url=""):
        """With the schema of that URL first in its path."""
        options = f"-c search_path={url.partition('?schema=')[2] or 'public'}"
        return psycopg.connect(self.database_url(), autocommit=True, options=options)

    def sql(self, script, url=""):
        with self.connect(url) as connection:
            cursor = connection.execute(script)
            return cursor.fetchall() if cursor.description else None

    def tool(self, name, *arguments, **options):
        command = [self._programs / name, "-d", self.database_url(), *arguments]
        return subprocess.run(command, check=True, capture_output=True, **options).stdout

    def pooled_url(self):
        """Through PgBouncer in transaction mode, which gives each transaction another connection."""
        if not self._bouncer:
            program, self._pooled_port = _program("pgbouncer", "pgbouncer"), free_port()
            (self.folder / "users").write_text(f'"shop" "{PASSWORD}"\n')
            (self.folder / "pgbouncer.ini").write_text(
                f"[databases]\npostgres = host=127.0.0.1 port={self.port}\n[pgbouncer]\n"
                f"listen_addr = 127.0.0.1\nlisten_port = {self._pooled_port}\nunix_socket_dir =\n"
                "auth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\n"
                "default_pool_size = 3\nmin_pool_size = 3\nserver_round_robin = 1\n"
                "server_reset_query = RESET ALL; DEALLOCATE ALL\nserver_reset_query_always = 1\n"
                "server_login_retry = 1\n"
            )
            self._bouncer = self._spawn(program, "pgbouncer.ini")
            wait_for(lambda: listening(self._pooled_port))
        return self.url(self._pooled_port)

    def crash(self):
        """With no checkpoint, so that the next start recovers from the log."""
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()

    def remove(self):
        if self._bouncer:
            self._bouncer.kill()
            self._bouncer.wait()
        if self.process:
            self.crash()
        shutil.rmtree(self.folder)


@contextmanager
def running(*settings, standby_of=None):
    server = Postgres(standby_of=standby_of)
    try:
        yield server.start(*settings)
    finally:
        server.remove()


class Proxy:
    """Stands before a server, and can cut the next commit off or fall silent."""

    def __init__(self, port):
        self.cut = None  # once: "before" the server gets the COMMIT, "after", or before it gets it "late"
        self.flowing = threading.Event()
        self.flowing.set()
        self._listener, self.target, self._sockets = socket.create_server(("127.0.0.1", 0)), port, []
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                self._sockets.append(client := self._listener.accept()[0])
                self._sockets.append(server := socket.create_connection(("127.0.0.1", self.target)))
                muted = threading.Event()
                for ends in ((client, server, muted, True), (server, client, muted, False)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass, args=ends, daemon=True).start()

    def _pass(self, source, target, muted, from_client):
        with suppress(OSError):
            while (data := source.recv(2**16)) and self.flowing.wait():
                if from_client and self.cut and b"\0COMMIT\0" in data:
                    cut, self.cut = self.cut, None
                    if cut == "before":
                        break
                    muted.set()
                    if cut == "late":
                        source.shutdown(socket.SHUT_RDWR)
                        time.sleep(0.3)
                elif muted.is_set() and not from_client:
                    break
                target.sendall(data)
        for end in (source, target):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.flowing.set()
        for end in (self._listener, *self._sockets):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()
