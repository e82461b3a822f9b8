"""Sorts trials into averages by their trigger, in the same way live and for a report."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from opmctl.aliases import Array, Mask
from opmctl.messages.channels import Channel
from opmctl.signal.averages import BANDS, EVOKED_BAND, Average, BandPower, Evoked, Result
from opmctl.signal.live_cleaning import LiveCleaning

MOST_CONDITIONS = 16


@dataclass(frozen=True, eq=False)
class Response:
    channels: list[Channel]
    good: Mask
    band: str
    evoked: Result
    power: Result


class Responses:
    def __init__(self, cleaning: LiveCleaning, band: str = "beta") -> None:
        self._cleaning, self._band, layout = cleaning, band, cleaning.layout
        self._rows = layout.picks("meg")
        self._channels = [layout.channels[row] for row in self._rows]
        self._averages: dict[str, tuple[Evoked, BandPower]] = {}
        self._waiting: dict[Average, deque[int]] = {}

    def add(self, name: str, onset: int) -> None:
        if name not in self._averages:
            if len(self._averages) == MOST_CONDITIONS or not self._rows:
                return
            layout, n = self._cleaning.layout, len(self._rows)
            rates = layout.sfreq, layout.likely_mains_hz
            pair = Evoked(*rates, EVOKED_BAND, n), BandPower(*rates, BANDS[self._band], n)
            self._averages[name] = pair
        for average in self._averages[name]:
            self._waiting.setdefault(average, deque()).append(onset)

    def advance(
        self,
        end: float,
        read: Callable[[int, int], NDArray[np.floating] | None],
        bad: frozenset[str],
    ) -> bool:
        """Take in the trials that are over by sample `end`. Returns whether there were any.

        `read` gives every channel as it was wired, or None if that span is spoilt.
        """
        wired = self._cleaning.wired
        rows = [row for row in wired.picks("meg") if wired.channels[row].name not in bad]
        limits = np.array([wired.channels[row].limit or np.inf for row in rows])

        def in_range(start: int, stop: int) -> NDArray[np.floating] | None:
            if (data := read(start, stop)) is None:
                return None
            peaks = np.maximum(data.max(axis=1), -data.min(axis=1))
            return data if (peaks[rows] < limits).all() else None

        def cleaned(data: Array) -> Array:
            return self._cleaning.clean(data, bad)[self._rows]

        taken = False
        for average, onsets in self._waiting.items():
            while onsets and average.span(onsets[0])[1] <= end:
                average.offer(onsets.popleft(), in_range, cleaned)
                taken = True
        return taken

    def results(self, bad: frozenset[str]) -> dict[str, Response]:
        names, unusable = [c.name for c in self._channels], self._cleaning.spoilt_by(bad)
        good = np.array([name not in unusable for name in names], dtype=bool)
        return {
            name: Response(self._channels, good, self._band, *(a.result(names, good) for a in pair))
            for name, pair in self._averages.items()
        }
