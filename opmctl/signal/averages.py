"""Running averages of one kind of trial, and whether what they show stands out from noise.

Only sums are kept, so memory does not grow with the number of trials.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from opmctl.aliases import Array, Mask
from opmctl.units import FEMTO

Band = tuple[float, float]

BANDS: dict[str, Band] = {"beta": (13, 30), "alpha": (8, 13), "theta": (4, 8), "gamma": (30, 80)}
EVOKED_BAND: Band = 2, 40
LEAST_TRIALS = 8

_LEAST_RATE_HZ = 1000.0  # any lower, and the filters' skirts differ from those at the full rate
_MAINS_HALF_WIDTH_HZ = 4.0
_FALSE_ALARMS = 0.001  # at one look, over all channels and times
_TIMES_TESTED = 200  # as if every 2 ms, since the peak is sought between independent points too
_OVER_BASELINE = 1.5
_BIN_S, _BINS_A_WINDOW = 0.1, 6


@dataclass(frozen=True, eq=False)
class Result:
    counted: int
    kept: int
    rejected: int  # the rest of those counted came too soon after another
    times: Array  # s from the trigger
    values: Array  # (channels, times): tesla, or percent change from before the trigger
    channel: int  # where and when the effect is clearest
    at: int
    stands_out: bool
    words: str

    @property
    def counts(self) -> str:
        close = self.counted - self.kept - self.rejected
        words = f"{self.counted} counted, {self.kept} kept, {self.rejected} rejected"
        return words + (f", {close} too close" if close else "")


class Average(ABC):
    """Each trial is filtered by itself, forwards and backwards, so a fault spoils no other."""

    window: tuple[float, float]  # s from the trigger
    margin: float  # s more on either side, for the filter to settle in
    spacing: float  # s: trials that overlap are not independent

    def __init__(self, sfreq: float, mains_hz: float, band: Band, n_channels: int) -> None:
        self._sfreq, self._mains_hz, self._band = sfreq, mains_hz, band
        self._step = max(int(sfreq / _LEAST_RATE_HZ), 1)
        self._rate = sfreq / self._step
        self._first, self._last = (round(seconds * self._rate) for seconds in self.window)
        self._spare = round(self.margin * self._rate)
        self._sections: Array | None = None
        self._kept_at = -np.inf
        self.counted = self.kept = self.rejected = 0
        self._begin(n_channels)

    def span(self, onset: int) -> tuple[int, int]:
        """The samples that a trial needs."""
        start = onset + (self._first - self._spare) * self._step
        return start, start + (self._last + 1 - self._first + 2 * self._spare) * self._step

    def offer(
        self,
        onset: int,
        read: Callable[[int, int], NDArray[np.floating] | None],
        clean: Callable[[Array], Array],
    ) -> None:
        """`read` gives None for samples that are spoilt."""
        self.counted += 1
        if onset < self._kept_at + self.spacing * self._sfreq:
            return
        if (data := read(*self.span(onset))) is None:
            self.rejected += 1
            return
        self._add(self._filtered(np.nan_to_num(clean(self._decimated(data.astype(float))))))
        self.kept, self._kept_at = self.kept + 1, onset

    def _decimated(self, data: Array) -> Array:
        from scipy import signal  # it takes a second to load

        if (step := self._step) == 1:
            return data
        taps = signal.firwin(6 * step + 1, 1 / step, window=("kaiser", 6))  # flat up to 180 Hz
        return np.asarray(signal.upfirdn(taps, data, 1, step, axis=1, mode="reflect")[:, 3:-3])

    def _filtered(self, data: Array) -> Array:
        from scipy import signal

        if self._sections is None:
            top = 0.45 * self._rate
            band = np.minimum(self._band, [top / 2, top])
            parts = [signal.butter(4, band, "bandpass", fs=self._rate, output="sos")]
            mains = self._mains_hz + _MAINS_HALF_WIDTH_HZ * np.array([-1, 1])
            if 0 < mains[0] < mains[1] < top:  # triggers may keep step with it
                parts.append(signal.butter(2, mains, "bandstop", fs=self._rate, output="sos"))
            self._sections = np.vstack(parts)
        # The filter would take these slow trends out anyway, but would ring at their ends.
        trends = np.linalg.qr(np.vander(np.linspace(-1, 1, data.shape[1]), 7))[0]
        filtered = signal.sosfiltfilt(self._sections, data - data @ trends @ trends.T)
        return np.asarray(filtered[:, self._spare : -self._spare])

    @abstractmethod
    def _begin(self, n_channels: int) -> None: ...

    @abstractmethod
    def _add(self, trial: Array) -> None: ...

    @abstractmethod
    def result(self, names: list[str], good: Mask) -> Result: ...

    def _t(self, sums: Array, squares: Array, good: Mask) -> Array:
        n = max(self.kept, 2)
        spread = np.sqrt(np.maximum(squares - sums**2 / n, 0) * n / (n - 1))
        return np.divide(sums, spread, out=np.zeros_like(sums), where=(spread > 0) & good[:, None])

    def _significant(self, t: float, n_tests: float) -> bool:
        if self.kept < LEAST_TRIALS:
            return False
        from scipy.special import stdtr

        return bool(2 * stdtr(self.kept - 1, -abs(t)) * max(n_tests, 1) < _FALSE_ALARMS)

    def _result(self, times: Array, values: Array, channel: int, at: int, found: str) -> Result:
        nothing = "Too few trials." if self.kept < LEAST_TRIALS else "Nothing stands out."
        counts = self.counted, self.kept, self.rejected
        return Result(*counts, times, values, channel, at, bool(found), found or nothing)


class Evoked(Average):
    window, margin, spacing = (-0.1, 0.4), 1.5, 0.25

    def _begin(self, n_channels: int) -> None:
        self._sums = np.zeros((2, n_channels, self._last + 1 - self._first))

    def _add(self, trial: Array) -> None:
        self._sums += trial, trial**2

    def result(self, names: list[str], good: Mask) -> Result:
        times = np.arange(self._first, self._last + 1) / self._rate
        mean, t = self._sums[0] / max(self.kept, 1), self._t(self._sums[0], self._sums[1], good)
        # Interference that keeps step with the triggers is there before them too.
        before = np.abs(mean[:, times <= 0]).max(axis=1, keepdims=True)
        t *= np.abs(mean) > _OVER_BASELINE * before
        channel = int(np.abs(t).max(axis=1).argmax())
        at = int(np.abs(t[channel]).argmax())
        found = ""
        if self._significant(t[channel, at], good.sum() * _TIMES_TESTED):
            peak = f"{abs(mean[channel, at]) / FEMTO:.0f} fT at {1000 * times[at]:.0f} ms"
            found = f"A response stands out: {peak}, in {names[channel]}."
        return self._result(times, mean, channel, at, found)


class BandPower(Average):
    window, margin, spacing = (-0.6, 3.0), 0.5, 3.6

    def _begin(self, n_channels: int) -> None:
        n_bins = round((self.window[1] - self.window[0]) / _BIN_S)
        self._edges = np.rint(np.linspace(0, self._last - self._first, n_bins + 1)).astype(int)
        self._power = np.zeros((n_channels, n_bins))
        self._pairs = np.array([*itertools.combinations(range(n_bins // _BINS_A_WINDOW), 2)]).T
        self._sums = np.zeros((2, n_channels, self._pairs.shape[1]))

    def _add(self, trial: Array) -> None:
        power = np.add.reduceat(trial**2, self._edges, axis=1)[:, :-1] / np.diff(self._edges)
        self._power += power
        levels = np.log(np.maximum(_by_window(power), np.finfo(float).tiny))
        changes = levels[:, self._pairs[1]] - levels[:, self._pairs[0]]
        self._sums += changes, changes**2

    def result(self, names: list[str], good: Mask) -> Result:
        times = self.window[0] + (np.arange(self._power.shape[1]) + 0.5) * _BIN_S
        before = _by_window(self._power)[:, :1]
        ratio = np.divide(self._power, before, out=np.ones_like(self._power), where=before > 0)
        change, t = 100 * (ratio - 1), np.abs(self._t(self._sums[0], self._sums[1], good))
        channel = int(t.max(axis=1).argmax())
        course = _by_window(change)[channel]
        when = _by_window(times[None])[0]
        found = ""
        if self._significant(t[channel].max(), good.sum() * t.shape[1]):
            extremes = sorted({int(course.argmin()), int(course.argmax())} - {0})
            steps = (f"{course[k]:+.0f} % near {when[k]:.1f} s" for k in extremes)
            found = f"A change stands out: {', then '.join(steps)}, in {names[channel]}."
        at = int(np.abs(course).argmax()) * _BINS_A_WINDOW + _BINS_A_WINDOW // 2
        return self._result(times, change, channel, at, found)


def _by_window(bins: Array) -> Array:
    return np.asarray(bins.reshape(len(bins), -1, _BINS_A_WINDOW).mean(axis=2))
