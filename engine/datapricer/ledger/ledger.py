"""The markets and their journal, kept equal: decide a batch, commit it once, and only then answer.

Markets run ahead of the journal only inside `_commit_batch`. If that fails, those that changed are dropped
and read back from the journal, so there is no undo code to get wrong. Events are decided one at a time, so an
answer never depends on how they were batched.
"""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import TypeVar

from ..events.answers import Answers, Rejection
from ..events.errors import Rejected, StateError, quoted
from ..events.types import Dataset, Reprice
from ..journal import Names, Undone
from ..journal.patience import Unavailable
from ..kernel.compiler import Kernels
from ..kernel.rounding import round_into
from ..kernel.selling import sell_few
from ..market import handlers, reads
from ..market.market import Market
from ..market.needs import needs
from ..policies.collection import policy_class
from ..policies.registry import DEFAULT_POLICY
from .batch import Apply, Batch
from .jobs import Job, Read, Supposition, Write, joined
from .overrides import Overrides
from .owners import Owner
from .past import Past
from .readable import Readable
from .turns import Later

_MAX_WARNINGS = 1000
_FEW_BUYERS = 10_000  # with more in a market, even a read may be slow
_ROUND_BYTES = 2**17
_BYTES_A_US = 32  # that parsing gets through, at least

_log = logging.getLogger("datapricer")

T = TypeVar("T")


class Ledger:
    """Not thread-safe: it is the single writer's."""

    def __init__(self, owner: Owner, overrides: Overrides | None = None, apply: Apply | None = None) -> None:
        self.owner = owner
        self.journal = owner.journal
        self._overrides = overrides or Overrides({})
        self._apply = apply
        self._past = Past(self.journal)
        self.readable = Readable(owner, self._past, self._overrides)
        self._has_failed = False  # and has not recovered yet
        self._always_slow = self.journal.durable or bool(self._overrides.histories)
        self._warned: set[str] = set()
        self._causes: dict[str, set[str]] = {}  # by market: of the warnings that stand
        policy = policy_class(self._overrides.terms.policy or DEFAULT_POLICY)
        self._wanted_kernels: Kernels = (round_into, sell_few, *policy.kernels)
        self._load_kernels()

    def run(self, jobs: Sequence[Job[object]], *, on_loop: bool = False) -> None:
        """Do the jobs in order under one commit, and leave in each its result or its failure.

        `on_loop` is for jobs that are quick. It takes no snapshot, and no short cut that may need compiling.
        """
        try:
            self._keep_trying(jobs, on_loop)
        except Exception as error:
            for job in jobs:
                job.failure = error
            reading = [job for job in jobs if not isinstance(job, Write)]
            if 0 < len(reading) < len(jobs) and not isinstance(error, Later):
                self._read_again(reading, on_loop)

    def _read_again(self, jobs: list[Job[object]], on_loop: bool) -> None:
        """They may have seen writes that are now undone. Recovery is no work for the event loop."""
        if not on_loop:
            self.run(jobs)
            return
        for job in jobs:
            job.failure = Later()

    def _keep_trying(self, jobs: Sequence[Job[object]], on_loop: bool) -> None:
        for _ in range(self.owner.attempts - 1):
            try:
                return self._attempt(jobs, on_loop)
            except Undone:
                for job in jobs:
                    if job.turn:
                        job.turn.restart()
        return self._attempt(jobs, on_loop)

    def _attempt(self, jobs: Sequence[Job[object]], on_loop: bool) -> None:
        self._recover()
        self._load_kernels()
        for job in jobs:
            job.failure = None
        apply = self._apply or handlers.apply
        short_cuts = not (on_loop or self._apply or self._overrides.histories)
        batch = Batch(self.owner, self._past, self._overrides, apply, short_cuts=short_cuts)
        try:
            self._commit_batch(batch, list(joined(jobs)) if len(jobs) > 1 else jobs, on_loop)
        except Later:  # it comes before any change
            raise
        except Exception:
            for name in batch.touched:
                self.owner.markets.drop(name)
            self._has_failed = True
            raise
        finally:
            self._past.end_batch()
            self.owner.release()

    def _commit_batch(self, batch: Batch, jobs: Sequence[Job[object]], on_loop: bool) -> None:
        writes = [job for job in jobs if isinstance(job, Write)]
        for write in writes:
            write.answers = Answers()
        for some_jobs in self._rounds(jobs):
            # 1. Parse, while nobody else is kept waiting.
            some_writes = [job for job in some_jobs if isinstance(job, Write)]
            for write in some_writes:
                write.parse(self._ignore)

            # 2. Take the markets, and ask the journal once about all that the events name.
            self._look_up(batch, some_writes)

            # 3. Decide. A read sees the writes that came before it.
            for job in some_jobs:
                if job.turn and not job.turn.begins_a_job():
                    job.failure = Later()
                elif isinstance(job, Write):
                    batch.decide(job)
                else:
                    self._read(job)

        # 4. Store the events and their answers, with the snapshots that are due.
        changed = batch.changes.markets()
        for name in () if on_loop else sorted(changed):
            checkpoints = self.owner.markets.checkpoints[name]
            if checkpoints.due():
                checkpoints.add(batch.changes)
        if changed or batch.changes.rejections or batch.changes.lasting_rejections:
            self._store(batch)

        # 5. Only now is anyone told.
        for write in writes:
            if write.failure is None:
                write.finish()
        self.readable.refusals.add_all(batch.refusals)
        for name in changed:
            self._watch(batch.touched[name])

    def _rounds(self, jobs: Sequence[Job[object]]) -> Iterator[Sequence[Job[object]]]:
        """Few enough events at a time that they are still in the CPU's cache when they are decided."""
        if self.owner.takes_all_at_once or (len(jobs) == 1 and jobs[0].size_bytes <= _ROUND_BYTES):
            yield jobs
            return
        some_jobs: list[Job[object]] = []
        size_bytes = 0
        for job in jobs:
            for part in job.parts(_ROUND_BYTES):
                some_jobs.append(part)
                size_bytes += part.size_bytes
                if size_bytes >= _ROUND_BYTES // 2:
                    yield some_jobs
                    some_jobs, size_bytes = [], 0
        if some_jobs:
            yield some_jobs

    def _look_up(self, batch: Batch, writes: list[Write[object]]) -> None:
        names = _names_in(writes)
        if not names:
            return
        taken = self.owner.take(names)
        if taken.has_some:
            self._past.look_up(names)
        events = chain.from_iterable(write.events for write in writes)
        self._past.foresee(events, self.owner.markets.by_name, names)
        batch.receipts.look_up(self.journal, taken.source, writes)

    def _store(self, batch: Batch) -> None:
        try:
            self.owner.commit(batch.changes)
        except StateError:
            self.readable.failed_s = time.monotonic()
            raise
        self.readable.failed_s = -math.inf

    def _read(self, job: Job[object]) -> None:
        try:
            if isinstance(job, Read):
                job.value = job.read(self.readable)
            elif isinstance(job, Supposition):
                job.value = self._suppose(job)
        except (Undone, Unavailable):  # the whole batch's trouble, which no other read need wait for
            raise
        except Exception as error:
            job.failure = error

    def _suppose(self, job: Supposition[T]) -> T:
        job.parse(self._ignore)
        [event] = job.events
        if isinstance(event, Rejection):
            raise Rejected(event.code, event.message)
        if not isinstance(event, Dataset | Reprice):
            raise Rejected("invalid", "type: only a dataset or a reprice has a quote")
        market = self.readable.market(event.market)
        if event.refusal:
            raise Rejected("invalid", event.refusal)
        event = self._overrides.admitted(event, market)  # type: ignore[type-var]
        return job.read(market, reads.suppose(market, event, self._past))

    def _recover(self) -> None:
        if self._has_failed:
            self._past.forget_prices()
            self._overrides.forget()
            self.owner.markets.renew_workspace()
        self.owner.begin(after_failure=self._has_failed)
        self._has_failed = False

    def _load_kernels(self) -> None:
        for kernel in self._wanted_kernels:
            kernel.load()
        self._wanted_kernels = ()

    def _watch(self, market: Market) -> None:
        """Of a market that has changed."""
        if len(market.buyers) > _FEW_BUYERS:
            self._always_slow = True
        warnings = reads.warnings(market)
        told = self._causes.pop(market.name, ())
        for cause, warning in warnings.items():
            self._causes.setdefault(market.name, set()).add(cause)
            if cause not in told:
                _log.warning("market %r: %s", market.name, warning)

    def _ignore(self, name: str, kind: str, id: str) -> None:
        shown = quoted(name)
        if shown not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(shown)
            _log.warning("ignoring unknown field %s, first seen in %s %s", shown, kind, quoted(id))

    def is_quick(self, jobs: Sequence[Job[object]], most_us: float) -> bool:
        """Whether the jobs, run `on_loop`, should take no longer. Asking takes less than that.

        It parses them if they are short, and leaves the code that they lack for the next `run` to compile.
        """
        if self._always_slow or self._has_failed:
            return False
        cost_us = sum([job.size_bytes for job in jobs]) / _BYTES_A_US
        try:
            for job in jobs:
                if cost_us <= most_us:
                    cost_us += self._cost_us(job)
        except Exception:  # `run` meets it again, and has a caller to tell
            return False
        return cost_us <= most_us

    def _cost_us(self, job: Job[object]) -> float:
        job.parse(self._ignore)
        quoting = isinstance(job, Supposition)
        cost_us = 0.0
        for event in job.events:
            if isinstance(event, Rejection):
                continue
            checkpoints = self.owner.markets.checkpoints.get(event.market)
            if checkpoints and checkpoints.due() and not quoting:
                return math.inf
            need = needs(
                self.readable.market(event.market), event, self._overrides.terms.policy, quoting=quoting
            )
            for kernel in need.kernels:
                if not kernel.loaded:
                    self._wanted_kernels = need.kernels
                    return math.inf
            cost_us += need.cost_us
        return cost_us

    def close(self) -> None:
        try:
            self.owner.leave()
        finally:
            self.journal.close()


def _names_in(writes: list[Write[object]]) -> Names:
    names: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
    for write in writes:
        for event in write.events:
            if type(event) is not Rejection:
                names[event.market, event.type].append(event.id)
    return names
