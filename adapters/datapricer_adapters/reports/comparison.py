"""Several policies on the same events, and the most that any prices could have earned."""

from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING

from datapricer.events import BASELINE_POLICY, Answers

from ..logs.known import Known
from ..loop import Loop
from ..replaying.summary import Summary, total
from .tracking import Track

if TYPE_CHECKING:
    from datapricer.offline import Recording

_MOST_VALUES = 30_000_000  # some 2 GiB to solve


@dataclass(frozen=True)
class Findings:
    tracks: list[Track]  # the best first
    upper_bound: Decimal
    hindsight: Decimal | None  # None if the log was not solved, and the bound is just the budgets
    informed: Track | None = None  # one that knew the true values, where the others had estimates

    @property
    def baseline(self) -> Track | None:
        """None where there is nothing to compare it with."""
        return next(
            (track for track in self.tracks if track.name == BASELINE_POLICY and len(self.tracks) > 1), None
        )

    @property
    def is_bounded(self) -> bool:
        """The sum of the budgets is no bound where some are unlimited."""
        return self.hindsight is not None or not self.tracks[0].sum_of("unlimited_buyers")

    def rows(self) -> list[tuple[str, Decimal]]:
        hindsight = [] if self.hindsight is None else [("offline", self.hindsight)]
        return [*hindsight, *((track.name, track.revenue) for track in self.tracks)]


class Comparison:
    """A `Pricer` that gives the first track's answers."""

    def __init__(self, tracks: list[Track], recording: "Recording", informed: Track | None = None) -> None:
        self._tracks, self._informed = [informed, *tracks] if informed else tracks, informed
        self._recording: Recording | None = recording
        self._stack = AsyncExitStack()

    async def open(self) -> None:
        for track in self._tracks:
            self._stack.push_async_callback(track.pricer.close)
            await track.open()
        if self._tracks[0].markets:  # a state file holds events that the logs may not
            self._recording = None

    async def answer(self, messages: list[bytes], *, strict: bool) -> Answers:
        answers, *_ = [await track.answer(messages, strict=strict) for track in self._tracks]
        if self._tracks[0].reported:  # no bound on the model holds for real purchases
            self._recording = None
        taken = messages[: len(answers.counts)]
        for start in range(0, len(taken), 64):  # a few at a time, as one may be worth a million values
            if self._recording:
                self._recording.add(taken[start : start + 64])
                self._recording = self._recording if self._recording.size <= _MOST_VALUES else None
        return answers

    def known(self, loop: Loop) -> Known:
        return self._tracks[0].pricer.known(loop)

    async def sum_up(self, summary: Summary) -> None:
        await self._tracks[0].pricer.sum_up(summary)
        for track in self._tracks:
            await track.finish(explain=not self._informed)  # a trial's purchases are in no journal

    async def close(self) -> None:
        await self._stack.aclose()

    def findings(self) -> Findings:
        tracks = sorted(
            (track for track in self._tracks if track is not self._informed), key=lambda track: -track.revenue
        )
        if self._recording:
            with suppress(ValueError):  # its amounts are too large to solve
                solutions = [part.solution for part in self._recording.solve()]
                bound, hindsight = (
                    total(s.upper_bound for s in solutions),
                    total(s.revenue for s in solutions),
                )
                return Findings(tracks, bound, hindsight, self._informed)
        return Findings(
            tracks, total(market.funds for market in tracks[0].markets.values()), None, self._informed
        )
