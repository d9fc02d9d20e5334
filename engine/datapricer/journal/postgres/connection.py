"""A connection that sends several statements in one round trip, comes back by itself, and never hangs.

It speaks through psycopg's `pq` layer, as cursors have no timeout and cost more than the round trip.
Nothing outlasts a transaction (no prepared statement, setting or lock), so a pooler may stand between.
"""

import math
import os
import selectors
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any, Self, TypeAlias

import psycopg
from psycopg.errors import Diagnostic
from psycopg.pq import DiagnosticField, ExecStatus
from psycopg.pq.abc import PGconn, PGresult

from ...events.errors import StateError, damaged
from .. import Undone
from ..patience import Patience, Unavailable
from . import hosts
from .address import Address

Statement: TypeAlias = tuple[str, Sequence[bytes | None]]  # parameters and rows are in binary form
Rows: TypeAlias = list[tuple[Any, ...]]

# The server ends a transaction that is silent for so long, which frees a stopped process's locks.
# A process that is only slow says so at every beat.
IDLE_S, _BEAT_S = 5.0, 1.0
_SILENCE_S = 5.0  # on top of the wait for a lock, before the server counts as gone
_PAUSE_S = 0.1
_LARGE_BYTES = 2**16

# Whatever the default, a commit is to wait for the disk and for any synchronous standby.
SYNCHRONOUS = "SET LOCAL synchronous_commit = on"
_LESS_THAN_SYNCHRONOUS = b"off", b"local"

# SQLSTATEs, or their classes. The last of the first is a primary that has become a standby.
_LOST = "08", "57P", "25P03", "53300", "25006"
_CANCELLED = "57014", "55P03"
_MISSING = "42P01", "42703", "42883", "3F000", "P000"
_DONE, _FAILED = int(ExecStatus.PIPELINE_SYNC), int(ExecStatus.FATAL_ERROR)


class Lost(Undone):
    """The connection has gone, and any open transaction with it. Or a commit's wait was cut short."""


class Refused(StateError):
    """Any other error of the server's."""

    sqlstate = ""


class Cancelled(Unavailable):
    """The server stopped a statement, at a time limit or because someone asked it to."""


def _rows(result: PGresult) -> Rows:
    value, columns = result.get_value, range(result.nfields)
    return [tuple([value(row, column) for column in columns]) for row in range(result.ntuples)]


class Connection:
    """Any thread may use it. It connects when it is first asked something, and any failure disconnects it."""

    def __init__(self, address: Address, *, proven: bool) -> None:
        """Until the address is `proven`, a failure to connect is likelier a mistake than an outage."""
        self.in_transaction = False
        self._for_lock, self._for_server = Patience(), Patience()
        self._address, self._name = address, str(address)
        self._held: tuple[psycopg.Connection[Any], selectors.BaseSelector] | None = None
        self._proven = proven
        self._is_synchronous = False  # the open transaction
        self._unconfirmed = False  # a commit in the present exchange
        self._mutex = threading.RLock()
        self._beating: threading.Event | None = None  # set to stop
        self._users: list[None] = []  # a count that needs no lock
        self._pid = os.getpid()

    def use(self) -> Self:
        self._users.append(None)
        return self

    def _connect(self) -> tuple[psycopg.Connection[Any], selectors.BaseSelector]:
        connection = hosts.connect(self._address, timeout_s=math.ceil(self._for_server.wait_s / 2))
        connection.add_notice_handler(self._hear)
        connection.pgconn.enter_pipeline_mode()
        selector = selectors.DefaultSelector()
        selector.register(connection.fileno(), selectors.EVENT_READ)
        self._proven = True
        return connection, selector

    def _hear(self, notice: Diagnostic) -> None:
        # The warning has no code of its own, and its text may be in any language.
        if notice.source_function == "SyncRepWaitForLSN":
            self._unconfirmed = True

    def _wait(self, link: PGconn, selector: selectors.BaseSelector, unfinished: Callable[[], int]) -> None:
        """Send and receive while it is `unfinished`."""
        heard_s = time.monotonic()
        while unfinished():
            selector.modify(
                link.socket, selectors.EVENT_READ | (selectors.EVENT_WRITE if link.flush() else 0)
            )
            if selector.select(_PAUSE_S):  # no longer, as TLS may hold bytes that the socket does not show
                heard_s = time.monotonic()
            elif time.monotonic() - heard_s > self._for_server.wait_s + _SILENCE_S:
                raise Lost(str(self._for_server.give_up(f"{self._name}: the server does not answer")))
            link.consume_input()

    def _failure(self, result: PGresult) -> StateError:
        code = (result.error_field(DiagnosticField.SQLSTATE) or b"08").decode()
        # Only the first line: the details may show an event.
        text = result.error_field(DiagnosticField.MESSAGE_PRIMARY) or result.error_message
        cause = " ".join(text.decode(errors="replace").split())
        if code.startswith(_CANCELLED):
            return Cancelled(f"{self._name}: the server says: {cause}; the call is safe to repeat")
        if code.startswith(_MISSING):
            return damaged(self._name, cause)
        if code.startswith(_LOST):
            return Lost(f"{self._name}: {cause}")
        refusal = Refused(f"{self._name}: {cause}")
        refusal.sqlstate = code
        return refusal

    def _exchange(self, statements: Iterable[Statement]) -> list[Rows]:
        if not self._held and self.in_transaction:
            raise Lost(f"{self._name}: the connection was lost")
        self._held = connection, selector = self._held or self._connect()
        link = connection.pgconn
        results: list[Rows] = []
        self._unconfirmed = False
        for query, values in statements:
            link.send_query_params(query.encode(), [*values], None, [1] * len(values), 1)
            if sum(map(len, filter(None, values))) > _LARGE_BYTES:  # or libpq would gather them all first
                self._wait(link, selector, link.flush)
        link.pipeline_sync()
        while True:
            if link.is_busy():
                self._wait(link, selector, link.is_busy)
            result = link.get_result()
            if self._unconfirmed:
                raise Lost(f"{self._name}: a commit's wait for the synchronous standby was cancelled")
            if result:
                if (status := result.status) == _DONE:
                    self._for_server.renew()
                    return results
                if status == _FAILED:
                    raise self._failure(result)
                results.append(_rows(result) if result.ntuples else [])
            elif connection.closed:
                raise Lost(f"{self._name}: the connection was lost")

    def _try(self, statements: Iterable[Statement]) -> list[Rows]:
        try:
            return self._exchange(statements)
        except BaseException as error:
            self._disconnect()
            if not isinstance(error, psycopg.Error | OSError | UnicodeError):
                raise
            cause = " ".join(str(error).split())
        # Raised out here, where no traceback leads to the frames that hold the password.
        raise Lost(f"{self._name}: {cause}")

    @contextmanager
    def _waiting_for_locks(self) -> Iterator[None]:
        """All cancellations have one code, so only the clock tells when a transaction's limit ran out."""
        deadline_s = time.monotonic() + self._for_lock.wait_s
        try:
            yield
        except Cancelled:
            if time.monotonic() < deadline_s:
                raise
            raise self._for_lock.give_up_on_lock(self._name) from None

    def run(self, statements: Iterable[Statement]) -> list[Rows]:
        """Each statement's rows. Outside a transaction they must be safe to send again."""
        if self._pid != (pid := os.getpid()):  # in a forked child, which must leave the session to its parent
            self._pid, self._held, self._mutex = pid, None, threading.RLock()
        with self._mutex:
            if self.in_transaction:
                with self._waiting_for_locks():
                    return self._try(statements)
            statements, deadline = list(statements), time.monotonic() + self._for_server.wait_s
            while True:
                try:
                    return self._try(statements)
                except Lost as error:
                    if not self._proven or time.monotonic() > deadline:
                        raise self._for_server.give_up(str(error)) from None
                time.sleep(_PAUSE_S)

    def _opening(self) -> list[Statement]:
        """These are in every batch, and together cost less than one SELECT that would set it all."""
        return [
            # At this level each statement sees all that was committed before it, and so before its lock.
            ("BEGIN ISOLATION LEVEL READ COMMITTED", ()),
            (f"SET LOCAL statement_timeout = {math.ceil(self._for_lock.wait_s * 1000)}", ()),
            ("SET LOCAL client_min_messages = warning", ()),  # for `_hear`
        ]

    def transact(self, statements: Iterable[Statement]) -> list[Rows]:
        """A whole transaction in one round trip. It must be safe to do again."""
        opening = self._opening()
        *results, _ = self.run([*opening, *statements, ("COMMIT", ())])
        return results[len(opening) :]

    def begin(self, statements: Iterable[Statement]) -> list[Rows]:
        """Open a transaction with these. It is open, or else lost, until `commit` or `roll_back`."""
        opening = self._opening()
        with self._mutex, self._waiting_for_locks():
            *results, [(level,)] = self.run([*opening, *statements, ("SHOW synchronous_commit", ())])
            self._is_synchronous = level not in _LESS_THAN_SYNCHRONOUS
            self.in_transaction = True
        if not self._beating:
            self._beating = threading.Event()
            threading.Thread(
                target=self._beat, args=[self._beating], name="datapricer-beat", daemon=True
            ).start()
        return results[len(opening) :]

    def commit(self, statements: Iterable[Statement]) -> None:
        """After `Lost`, it may or may not have been done."""
        closing = ["COMMIT"] if self._is_synchronous else [SYNCHRONOUS, "COMMIT"]
        with self._mutex, self._waiting_for_locks():
            try:
                self._try(chain(statements, [(query, ()) for query in closing]))
            finally:
                self.in_transaction = False

    def roll_back(self) -> None:
        with self._mutex:
            if self.in_transaction:
                with suppress(StateError):  # disconnecting does it too
                    self._try([("ROLLBACK", ())])
                self.in_transaction = False

    def _beat(self, stop: threading.Event) -> None:
        while not stop.wait(_BEAT_S):
            with self._mutex, suppress(StateError):  # the transaction's next statement tells of it
                if self.in_transaction:
                    self._try([("SELECT", ())])

    def _disconnect(self) -> None:
        for part in self._held or ():
            part.close()
        self._held = None

    def release(self) -> None:
        """The last user disconnects it."""
        self._users.pop()
        if self._users or os.getpid() != self._pid:  # a forked child would end its parent's session
            return
        with self._mutex:
            if self._beating:
                self._beating.set()
            self._beating, self.in_transaction = None, False
            self._disconnect()
