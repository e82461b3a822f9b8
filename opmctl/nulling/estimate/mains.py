"""Takes the mains out of the references' signal, so that the loop does not try to follow it."""

import numpy as np

from opmctl.aliases import Array
from opmctl.nulling.estimate.phase import turn

_HARMONICS = np.arange(1, 4)
_MEMORY_S = 0.15  # a notch 2 Hz wide, which delays slow signals by 0.2 ms


class MainsFilter:
    """Keeps a running fit of each harmonic, so it works on blocks of any length."""

    def __init__(self, n_channels: int, mains_hz: float, sfreq: float) -> None:
        hertz = mains_hz * _HARMONICS[mains_hz * _HARMONICS < sfreq / 2]
        self._turns = 2j * np.pi * hertz[:, None]
        self._sfreq = sfreq
        self._amplitudes = np.zeros((n_channels, len(hertz)), dtype=complex)
        self._level = np.zeros((n_channels, 1))  # kept out of the fit, which it would leak into

    def mean(self, block: Array, end: float) -> Array:
        """Of each row of a finite `block`, whose last sample was taken at the time `end`."""
        n = block.shape[1]
        waves = turn(self._turns * (end - np.arange(n - 1, -1, -1) / self._sfreq))
        rest = block - (self._amplitudes @ waves).real
        mean = rest.sum(axis=1, keepdims=True) / n
        share = -np.expm1(-n / self._sfreq / _MEMORY_S)
        self._amplitudes += (rest - self._level) @ waves.conj().T * (2 * share / n)
        self._level += share * (mean - self._level)
        return np.asarray(mean[:, 0])
