"""The markets and their journal, kept equal: decide a batch, commit it once, and only then answer.

Markets run ahead of the journal only inside `work`. If the commit fails, those that changed are
dropped and read back from the journal, so there is no undo code to get wrong.

A run is taken whole or not at all. One with anything odd in it, such as a retry or an unknown buyer,
is halved until the odd event stands alone, so an answer never depends on how events were batched.
"""

import logging
import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from types import GeneratorType
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ..events import limits
from ..events.answers import Decision, Rejection, read_decision
from ..events.errors import Rejected, StateError, quoted
from ..events.messages import RawEvent
from ..events.parsing import lone, parse, parse_stored
from ..events.registry import LEARNING_POLICY, SUBJECTS
from ..events.runs import NO_TERMS, Datasets, Reports, Run
from ..events.table import tabulate
from ..events.values import round_into
from ..journal import Commit, Entry, Journal, Names, Undone
from ..journal.patience import Unavailable
from ..kernel.compiler import Kernels
from ..kernel.offers import Workspace
from ..kernel.printing import fill
from ..kernel.selling import sell_few
from ..market import reads
from ..market.market import Counters, Market
from ..market.needs import needs
from ..market.views import LONG_SILENCE, Buyer, Quote, Totals
from ..policies import POLICIES
from . import recovery
from .checkpoints import Checkpoints
from .jobs import Job, Write, size_of
from .overrides import Overrides
from .past import Past
from .receipts import Receipts
from .turns import TURN_US, Later
from .windows import WINDOW_BYTES, Window, tasks

_MAX_WARNINGS = _MAX_REFUSALS = 1000
_FEW_BUYERS = 10_000
_BYTES_A_US = 32  # that parsing gets through, at least

_log = logging.getLogger("datapricer")

T = TypeVar("T")
# Work that yields, before each step, the most microseconds that the step should take.
Steps: TypeAlias = Generator[float, None, T]
Answered: TypeAlias = tuple[list[bytes], list[str]]  # answers, and their outcomes


class Refusal(NamedTuple):
    """A rejection, for people to look back on. It is in no journal."""

    time_s: float
    market: str
    id: str | None
    message: str


class Ledger:
    """Not thread-safe: it is the single writer's."""

    _ahead_bytes: float = WINDOW_BYTES // 2  # parsed before the journal is asked, once for many

    def __init__(
        self,
        journal: Journal,
        overrides: Overrides | None = None,
        new_market: Callable[[str, Workspace], Market] = Market,
    ) -> None:
        self.journal = journal
        self.position = 0  # entries committed
        self._slow = journal.durable or bool(overrides and overrides.histories)  # even over a small job
        self._overrides = overrides if overrides and overrides.terms != NO_TERMS else None
        self._imposed_policy = overrides.terms.policy if overrides else None
        self._new_market = new_market
        self._markets: dict[str, Market] = {}
        self._checkpoints: dict[str, Checkpoints] = {}
        self._warned: set[str] = set()
        self._silent: set[str] = set()  # markets whose silence has been warned of
        self._source: str | None = None  # of the stored rejections
        self.failed_s = -math.inf  # when the last commit failed, if it did
        self.refusals: deque[Refusal] = deque(maxlen=_MAX_REFUSALS)
        self._recover()
        self._start_batch()
        policy = POLICIES[self._imposed_policy or Counters().policy]
        usual: Kernels = round_into, sell_few, fill
        for kernel in usual + policy.kernels:
            kernel.load()

    def _start_batch(self) -> None:
        self._changes = Commit()
        self._past.start_batch()
        self._receipts = Receipts(self.journal, self._changes, self._source)
        self._touched: dict[str, Market] = {}
        self._refused: list[Refusal] = []

    def _recover(self) -> None:
        self._workspace, self._past = Workspace(), Past(self.journal)
        if self._overrides:
            self._overrides.forget()
        self._read_back()
        self._stale = False

    def _read_back(self) -> None:
        for name, seq in self.journal.markets().items():
            if name not in self._markets:
                market = recovery.rebuild(self.journal, name, seq, self._workspace)
                self._adopt(market, self.journal.snapshot_seqs(name))
        self._source = self.journal.rejection_source()
        self.position = self.journal.position()

    def _adopt(self, market: Market, snapshot_seqs: list[int]) -> None:
        self._markets[market.name] = market
        self._checkpoints[market.name] = Checkpoints(market, snapshot_seqs, durable=self.journal.durable)

    def _found(self, market: Market) -> None:
        """It has had its first event."""
        self._adopt(market, [])

    def run(self, jobs: Sequence[Job]) -> list[Any]:
        results: list[Any] = []
        deque(self.work(jobs, results), 0)
        return results

    def work(self, jobs: Sequence[Job], results: list[Any]) -> Steps[None]:
        """Do the jobs in order under one commit, and give each its result or its exception in `results`."""
        try:
            return (yield from self._attempt(jobs, results))
        except Later as later:
            results[:] = [later] * len(jobs)
            return
        except Exception as error:
            failure = error
        yield math.inf
        # The reads may have seen writes that are now undone.
        reading = [job for job in jobs if not isinstance(job, Write)]
        again = iter(self.run(reading) if 0 < len(reading) < len(jobs) else [failure] * len(reading))
        results[:] = [failure if isinstance(job, Write) else next(again) for job in jobs]

    def _attempt(self, jobs: Sequence[Job], results: list[Any]) -> Steps[None]:
        try:
            if self._stale:
                yield math.inf
            self._begin()
            ahead: list[Any] = []
            size_bytes = 0
            for task in tasks(jobs):
                ahead.append(task)
                if type(task) is Window:
                    yield task.size_bytes / _BYTES_A_US
                    task.parse(self._ignore)
                    if (size_bytes := size_bytes + task.size_bytes) >= self._ahead_bytes:
                        yield from self._do(ahead, results)
                        ahead, size_bytes = [], 0
            yield from self._do(ahead, results)
            for name in dict.fromkeys([run.market for run in self._changes.runs]):
                self._slow = self._slow or len(self._markets[name].buyers.rows) > _FEW_BUYERS
                if self._checkpoints[name].due():
                    yield math.inf
                    self._checkpoints[name].add(self._changes)
            self._commit()
            self.refusals += self._refused
            self._warn_of_silence()
        except Later:  # it comes before any change
            raise
        except Exception:
            for name in self._touched:
                self._markets.pop(name, None)
            self._stale = True
            raise
        finally:
            self._start_batch()

    def _begin(self) -> None:
        if self._stale:
            self._recover()
            self._start_batch()

    def _do(self, ahead: list[Any], results: list[Any]) -> Steps[None]:
        parsed = [task for task in ahead if type(task) is Window]
        names: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
        for window in parsed:
            for run in window.runs:
                if not isinstance(run, Rejection):
                    names[run.market, run.type] += run.ids
        if self._slow:
            yield math.inf
        if names:
            self._look_up(names, parsed)
        for task in ahead:
            if type(task) is Window:
                yield from self._decide(task)
                results += task.results()
                continue
            try:
                result = task(self)
                results.append((yield from result) if type(result) is GeneratorType else result)
            except (Undone, Unavailable):  # the whole batch's trouble, which no other read need wait for
                raise
            except Exception as error:
                results.append(error)

    def _commit(self) -> None:
        changes = self._changes
        if changes.runs or changes.rejections:
            try:
                self.journal.commit(changes)
            except StateError:
                self.failed_s = time.monotonic()
                raise
            self.failed_s = -math.inf
            self.position += sum([len(run.ids) for run in changes.runs])
            self._source = changes.source

    def _warn_of_silence(self) -> None:
        for name, market in self._touched.items():
            if not market.books or market.policies[LEARNING_POLICY].silence() < LONG_SILENCE:
                self._silent.discard(name)
            elif name not in self._silent and (beliefs := reads.beliefs(market)):
                self._silent.add(name)
                _log.warning("market %r: %s", name, beliefs.warning)

    def _look_up(self, names: Names, parsed: list[Window]) -> None:
        self._past.look_up(names)
        self._foresee(names, parsed)

    def _foresee(self, names: Names, parsed: list[Window]) -> None:
        if not SUBJECTS.keys().isdisjoint([kind for _, kind in names]):
            runs = [run for window in parsed for run in window.runs if type(run) is Reports]
            self._past.foresee([(run, self.market(run.market)) for run in runs], names)
        self._receipts.look_up(parsed)

    def _ignore(self, name: str, kind: str, id: str) -> None:
        shown = quoted(name)
        if shown not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(shown)
            _log.warning("ignoring unknown field %s, first seen in %s %s", shown, kind, quoted(id))

    def _decide(self, window: Window) -> Steps[None]:
        write, waiting = window.write, window.runs[::-1]
        answers, earlier, turn = write.answers, len(write.answers.texts), write.turn
        while waiting and not (write.strict and answers.outcomes[-1:] == ["rejected"]):
            if turn and turn.is_over():
                return
            run, place = waiting.pop(), len(answers.texts) - earlier
            answered: Answered | None
            if isinstance(run, Rejection):
                answered = self._refuse(run)
            else:
                if not self._slow:
                    yield from self._prepare(run)
                too_long = turn and self._outlasts_a_turn(run)
                answered = None if too_long else self._answer_or_refuse(run, window, place)
                if not answered:
                    waiting += reversed(run.halves())
                    continue
            answers.add(run.market, *answered)
            if turn:
                turn.has_done_some = True

    def _answer_or_refuse(self, run: Run, window: Window, place: int) -> Answered | None:
        try:
            return self._answer(run, window, place)
        except Rejected as error:
            if len(run.ids) > 1:
                return None
            refusal = Rejection(run.market, run.ids[0], error.code, error.message, run.metas[0])
        self._receipts.keep(window, place, refusal, market_exists=run.market in self._markets)
        return self._refuse(refusal)

    def _refuse(self, answer: Rejection) -> Answered:
        if len(self._refused) < _MAX_REFUSALS:
            self._refused.append(Refusal(time.time(), answer.market, answer.id, answer.message))
        return [answer.to_json()], ["rejected"]

    def _outlasts_a_turn(self, run: Run) -> bool:
        if len(run.ids) == 1:
            return False
        cost_us, _ = needs(self.market(run.market), run, self._imposed_policy, quoting=False)
        return cost_us > TURN_US

    def _prepare(self, run: Run, *, quoting: bool = False) -> Steps[None]:
        cost_us, kernels = needs(self.market(run.market), run, self._imposed_policy, quoting=quoting)
        for kernel in kernels:
            if not kernel.loaded:
                yield math.inf
                kernel.load()
        yield cost_us

    def _answer(self, run: Run, window: Window, place: int) -> Answered | None:
        """None if the run cannot be taken whole."""
        ids, known = run.ids, self._past.known[run.market, run.type]
        several = len(ids) > 1
        if stored := self._receipts.first_answer(window, run.market, place, len(ids)):
            return None if several else ([stored], ["rejected"])
        if not known.keys().isdisjoint(ids) or (several and len(set(ids)) < len(ids)):
            return None if several else ([_repeated(known[ids[0]].entry(ids[0]), run)], ["duplicate"])
        market = self._markets.get(run.market)
        if market is None:
            if self._market_count() >= limits.MAX_MARKETS:
                raise Rejected("too_large", f"market: there may be at most {limits.MAX_MARKETS:,} markets")
            market = self._new_market(run.market, self._workspace)
        if self._overrides and isinstance(run, Datasets):
            run = self._overrides.imposed(run, market)
            if several and run.priced_with.history:  # it is stored with one dataset, not with each
                return None
        self._past.inform(run, market)
        self._touched[run.market] = market
        first_seq, earlier_micros = market.counters.seq + 1, market.counters.revenue_micros
        texts, outcomes = market.apply(run)
        if first_seq == 1:
            self._found(market)
        self._receipts.lapse_unless(window.write.source)
        self._changes.runs.append(self._past.add(run, market, first_seq, texts))
        window.write.answers.takings[run.market] = market.takings()
        window.write.answers.revenue_micros += market.counters.revenue_micros - earlier_micros
        return texts, outcomes

    def _market_count(self) -> int:
        return len(self._markets)

    def market(self, name: str) -> Market:
        """To read from. A market that has had no event is an empty one."""
        return self._markets.get(name) or Market(name, self._workspace)

    def market_names(self) -> list[str]:
        return sorted(self._markets)

    def buyer(self, market: str, id: str) -> Buyer:
        return reads.buyer(self.market(market), id)

    def totals(self, market: str) -> Totals:
        return reads.totals(self.market(market))

    def suppose(
        self, event: RawEvent, read: Callable[[Market, Datasets], T], name: str | None = None
    ) -> Steps[T]:
        """Read a market with a dataset that is not to be stored."""
        yield size_of(event) / _BYTES_A_US
        dataset = lone(parse(tabulate([event], [name], single=True)[0]))
        if not isinstance(dataset, Datasets):
            raise Rejected("invalid", "type: only a dataset has a quote")
        yield from self._prepare(dataset, quoting=True)
        market = self.market(dataset.market)
        dataset = self._overrides.imposed(dataset, market) if self._overrides else dataset
        return read(market, dataset)

    def quote(self, event: RawEvent) -> Steps[Quote]:
        return self.suppose(event, reads.quote)

    def decision(self, market: str, id: str) -> Decision | None:
        if fresh := self._past.known[market, "dataset"].get(id):  # it may be in this very batch
            return read_decision(fresh.entry(id).answer)
        return recovery.decision(self.journal, market, id)

    def close(self) -> None:
        try:
            changes = Commit()
            if self.journal.durable and not self._stale:
                for name in self._markets:
                    if self._checkpoints[name].due(closing=True):
                        self._checkpoints[name].add(changes)
            if changes.snapshots:
                with suppress(StateError):  # they only make the next start quicker
                    self.journal.commit(changes)
        finally:
            self.journal.close()


def _repeated(first: Entry, run: Run) -> bytes:
    texts = [first.event]
    if texts == run.texts or lone(parse_stored(texts, run.market)).content() == run.content():
        return first.answer[:-1] + b',"duplicate":true}'
    raise Rejected("conflict", f"id: {run.type} {quoted(first.id)} was accepted before with other content")
