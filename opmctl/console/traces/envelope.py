"""From samples to the lowest and highest value in each column of pixels. No Qt."""

from dataclasses import dataclass

import numpy as np

from opmctl.aliases import Array
from opmctl.console.history import History, Samples
from opmctl.signal.live_cleaning import LiveCleaning

_CHUNK = 400_000  # values filtered at a time, to bound the memory
_SETTLE_S = 4.0


def lead_in_s(window_s: float) -> float:
    """The window, and before it the time in which the filters settle."""
    return window_s + _SETTLE_S


@dataclass(frozen=True)
class Filters:
    """In hertz; 0 is off."""

    high_pass: float = 0.0
    low_pass: float = 0.0
    notch: float = 0.0

    def sections(self, sfreq: float) -> Array | None:
        if self == Filters():
            return None
        from scipy import signal  # it takes a second to load, which the first picture need not wait

        parts = []
        if 0 < self.high_pass < sfreq / 2:
            parts.append(signal.butter(4, self.high_pass, "highpass", fs=sfreq, output="sos"))
        if 0 < self.low_pass < sfreq / 2:
            parts.append(signal.butter(4, self.low_pass, "lowpass", fs=sfreq, output="sos"))
        notches = [hertz for hertz in self.notch * np.arange(1, 6) if 0 < hertz < sfreq / 2]
        parts += [np.hstack(signal.iirnotch(hertz, hertz / 2, sfreq))[None] for hertz in notches]
        return np.vstack(parts) if parts else None


@dataclass(frozen=True)
class View:
    rows: tuple[int, ...]
    filtered: tuple[bool, ...]  # triggers and coil currents are shown as they are
    filters: Filters
    seconds: float
    columns: int
    cleaned_without: frozenset[str] | None = None  # the bad channels; None if it is not cleaned
    seeks: int = 0


class Envelope:
    """Each sample is filtered and folded in once, so a frame costs the same at any rate.

    Keeping both extremes means that a spike of one sample is never decimated away.
    """

    def __init__(self, history: History, view: View, cleaning: LiveCleaning | None = None) -> None:
        self.history, self.view, self._cleaning = history, view, cleaning
        self.samples_per_column = view.seconds * history.sfreq / view.columns
        self.low = np.full((len(view.rows), view.columns), np.nan, np.float32)
        self.high = self.low.copy()
        self.column = 0  # the one after the last, counted from sample 0
        self._sections = view.filters.sections(history.sfreq) if any(view.filtered) else None
        self._filtered = np.array(view.filtered, dtype=bool)
        self._state: Array | None = None

    def update(self) -> bool:
        """True if anything is new."""
        size, columns = self.samples_per_column, self.view.columns
        last = int(self.history.end / size)
        # Start a little before the window, so that the filters have settled when it begins.
        first = max(
            int(np.ceil(self.history.start / size)),
            last - int(lead_in_s(self.view.seconds) * self.history.sfreq / size),
        )
        if first > self.column:
            self.low[:] = self.high[:] = np.nan
            self.column, self._state = first, None
        if last <= self.column or not self.view.rows:
            return False
        rows = len(self._cleaning.layout.channels if self._cleaning else self.view.rows)
        step = int(np.clip(_CHUNK / rows / size, 1, columns))
        while self.column < last:
            self._add(min(self.column + step, last))
        return True

    def _read(self, start: int, stop: int) -> Samples:
        cleaning, bad = self._cleaning, self.view.cleaned_without
        if cleaning is None or bad is None:
            return self.history.read(self.view.rows, start, stop)
        wired = self.history.read(range(len(cleaning.wired.channels)), start, stop)
        return cleaning.clean(wired, bad)[list(self.view.rows)].astype(np.float32)

    def _add(self, end: int) -> None:
        edges = (np.arange(self.column, end + 1) * self.samples_per_column).astype(int)
        n, self.column = len(edges) - 1, end
        if edges[-1] == edges[0]:  # more columns than samples
            lows = highs = np.repeat(self.high[:, -1:], n, axis=1)
        else:
            data = self._read(edges[0], edges[-1])
            if self._sections is not None:
                from scipy import signal

                sensors = data[self._filtered]
                if self._state is None:
                    self._state = signal.sosfilt_zi(self._sections)[:, None] * sensors[None, :, :1]
                data[self._filtered], self._state = signal.sosfilt(
                    self._sections, sensors, zi=self._state
                )
            starts = np.minimum(edges[:-1] - edges[0], data.shape[1] - 1)
            lows, highs = (each.reduceat(data, starts, axis=1) for each in (np.minimum, np.maximum))
        for kept, new in ((self.low, lows), (self.high, highs)):
            kept[:, :-n] = kept[:, n:]
            kept[:, -n:] = new
