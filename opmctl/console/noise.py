"""A running spectrum of every sensor, and which ones are flat or noisy by it."""

import numpy as np
from scipy import fft

from opmctl.common.data import FEMTO, Array, Json
from opmctl.console.history import History

_BAND_HZ = (10, 100)
_TOP_HZ = 500
_MEMORY = 0.7
_FLAT = 2.0
_NOISY = 45.0  # three times a good sensor, and it must also be twice its neighbours


class Noise:
    def __init__(self, info: Json, history: History) -> None:
        self._history = history
        channels = info["channels"]
        self._rows = [row for row, c in enumerate(channels) if c["kind"] in ("meg", "ref")]
        self.names = [channels[row]["name"] for row in self._rows]
        self.scalp = np.array([channels[row]["kind"] == "meg" for row in self._rows], dtype=bool)
        self._length = round(history.sfreq)
        self._taper = np.hanning(self._length).astype(np.float32)
        hertz = np.fft.rfftfreq(self._length, 1 / history.sfreq)
        self.hertz = hertz[hertz <= _TOP_HZ][1:]
        self._done = 0
        self._power: Array | None = None
        self.density: Array | None = None  # (sensors, frequencies), in fT/√Hz
        self.flat: set[str] = set()
        self.noisy: set[str] = set()

    def update(self, restart: bool = False) -> bool:
        """True if there was another half second to take in. `restart` forgets what came before."""
        history, end = self._history, self._history.end
        if (
            not self._rows
            or end - history.start < self._length
            or end - self._done < self._length / 2
        ):
            return False
        self._done = end
        data = history.read(self._rows, end - self._length, end) / np.float32(FEMTO)
        data -= np.linspace(data[:, 0], data[:, -1], self._length, axis=1, dtype=np.float32)
        data -= data.mean(axis=1, keepdims=True)
        spectrum = np.abs(fft.rfft(data * self._taper)[:, 1 : len(self.hertz) + 1]).astype(float)
        power = 2 * spectrum**2 / (history.sfreq * float(self._taper @ self._taper))
        band = (self.hertz >= _BAND_HZ[0]) & (self.hertz <= _BAND_HZ[1])
        old = power if self._power is None or restart else self._power
        # A burst of saturation is a million times the floor, and would take long to fade.
        passed = np.median(old[:, band], axis=1) > 10 * np.median(power[:, band], axis=1)
        self._power = np.where(passed[:, None], power, _MEMORY * old + (1 - _MEMORY) * power)
        self.density = np.sqrt(self._power)
        floors = np.median(self.density[:, band], axis=1)
        noisy = floors > max(_NOISY, 2 * float(np.median(floors)))
        self.flat = {self.names[index] for index in np.flatnonzero(floors < _FLAT)}
        self.noisy = {self.names[index] for index in np.flatnonzero(noisy)}
        return True
