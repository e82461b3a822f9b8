"""A running spectrum of every sensor, and which ones are flat or noisy by it."""

from collections.abc import Sequence

import numpy as np

from opmctl.aliases import Array
from opmctl.console.history import History
from opmctl.messages.info import ChannelInfo
from opmctl.signal.noise import flat_and_noisy, floors_of, power_density
from opmctl.units import FEMTO

_MEMORY = 0.7


class Noise:
    def __init__(self, channels: Sequence[ChannelInfo], history: History) -> None:
        self._history = history
        self._rows = [row for row, c in enumerate(channels) if c.kind in ("meg", "ref")]
        self.names = [channels[row].name for row in self._rows]
        self.scalp = np.array([channels[row].kind == "meg" for row in self._rows], dtype=bool)
        self._length = round(history.sfreq)
        self._done = 0
        self._power: Array | None = None
        self.hertz: Array = np.zeros(0)
        self.density: Array | None = None  # (sensors, frequencies), in fT/√Hz
        self.flat: set[str] = set()
        self.noisy: set[str] = set()

    def update(self, restart: bool = False) -> bool:
        """True if there was another half second to take in. `restart` forgets what came before."""
        history, end, length = self._history, self._history.end, self._length
        if not self._rows or end - history.start < length or end - self._done < length / 2:
            return False
        self._done = end
        power = power_density(history.read(self._rows, end - length, end), history.sfreq)
        self.hertz = (np.arange(power.shape[1]) + 1) * history.sfreq / length
        old = power if self._power is None or restart else self._power
        # A burst of saturation is a million times the floor, and would take long to fade.
        passed = floors_of(self.hertz, old) > 10 * floors_of(self.hertz, power)
        self._power = np.where(passed[:, None], power, _MEMORY * old + (1 - _MEMORY) * power)
        self.density = np.sqrt(self._power) / FEMTO
        floors = np.sqrt(floors_of(self.hertz, self._power))
        self.flat, self.noisy = map(set, flat_and_noisy(self.names, floors))
        return True
