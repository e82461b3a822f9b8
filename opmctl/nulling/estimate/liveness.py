"""Whether a channel still carries a sensor's own noise, which an unplugged one does not."""

from collections import deque

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.units import FEMTO, PICO

FLAT_WINDOW_S = 0.1

_FLAT = 0.15 * PICO  # peak to peak; the quietest sensor's own noise is over twice this
_BAND_HZ = (15, 130)
# Per root hertz. The quietest sensors have 7 fT, and a bare input at the usual gain about 3.
_SILENT, _AUDIBLE = 4.5 * FEMTO, 5.5 * FEMTO
_FALLEN, _RISEN = 0.6, 2.0  # of the channel's usual noise
_WINDOWS = 4  # over which noise is judged, each twice that for flatness


class Liveness:
    def __init__(self, n_channels: int, sfreq: float) -> None:
        self._sfreq = sfreq
        self.flat: Mask = np.zeros(n_channels, dtype=bool)
        self.silent: Mask = self.flat.copy()  # it has become quieter than any sensor is
        self.fallen: Mask = self.flat.copy()  # much quieter than it was, and than the rest
        self.risen: Mask = self.flat.copy()
        self.restart()

    def restart(self) -> None:
        """What was usual no longer counts: the sensors are being zeroed or calibrated."""
        self._blocks: list[Array] = []
        self._count = 0
        self._earlier: Array | None = None
        self._levels: deque[Array] = deque(maxlen=2 * _WINDOWS)
        self._usual = np.full(len(self.flat), np.inf)
        self.silent = self.fallen = self.risen = np.zeros_like(self.flat)

    def observe(self, block: Array, limits: Array) -> bool:
        """Returns whether a window has ended, and so whether there is news."""
        self._blocks.append(block)
        self._count += block.shape[1]
        if self._count < FLAT_WINDOW_S * self._sfreq:
            return False
        window, self._blocks, self._count = np.hstack(self._blocks), [], 0
        high, low = window.max(axis=1), window.min(axis=1)
        self.flat = (high < low + _FLAT) & (np.maximum(high, -low) < limits)  # a rail is flat too
        if self._earlier is None:
            self._earlier = window
        else:
            self._judge_noise(np.hstack([self._earlier, window]), limits)
            self._earlier = None
        return True

    def _judge_noise(self, window: Array, limits: Array) -> None:
        n = window.shape[1]
        hertz, taper = np.fft.rfftfreq(n, 1 / self._sfreq), np.hanning(n)
        if not (band := (hertz >= _BAND_HZ[0]) & (hertz <= _BAND_HZ[1])).any():
            return
        valid = np.abs(window).max(axis=1) < limits
        window = np.where(valid[:, None], window, 0.0)
        spectrum = np.fft.rfft((window - window.mean(axis=1, keepdims=True)) * taper)[:, band]
        power = 2 * (np.abs(spectrum) ** 2).mean(axis=1) / (self._sfreq * taper @ taper)
        self._levels.append(np.where(valid, np.sqrt(power), np.nan))
        if len(self._levels) < 2 * _WINDOWS:
            return
        older, newer = np.split(np.array(self._levels), 2)
        # The lowest so far, since whatever else reaches a sensor only adds to its own noise.
        self._usual = np.fmin(self._usual, np.sqrt((older**2).mean(axis=0)))
        low = np.isfinite(self._usual) & (newer < _FALLEN * self._usual)
        low_among = low & (newer < _FALLEN * np.median(np.nan_to_num(newer), axis=1, keepdims=True))
        self.fallen = low_among[-3] & low_among[-2] & low_among[-1]
        self.risen = np.asarray((newer > _RISEN * self._usual).all(axis=0))
        back = self.silent & (np.minimum(newer[-1], newer[-2]) > _AUDIBLE)
        gone = low[-1] & low[-2] & (np.maximum(newer[-1], newer[-2]) < _SILENT)
        self.silent = (self.silent | gone) & ~back
        if back.any():
            self.forget(back)

    def forget(self, channels: Mask) -> None:
        """Learn their usual noise afresh."""
        self._usual[channels] = np.inf
        for level in self._levels:
            level[channels] = np.nan
