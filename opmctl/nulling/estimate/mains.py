"""Takes the mains out of the references' signal, so that the loop does not try to follow it."""

import math

import numpy as np
from numpy.typing import NDArray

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
        self._waves, self._waves_for = np.zeros((len(hertz), 0), dtype=complex), (0, 0)
        self._hum: Array = np.zeros(n_channels)  # the mean of the fit over those samples
        self._unlearnt: Array | None = None

    def mean(self, block: Array, end: float) -> Array:
        """Of each row of a finite `block`, whose last sample was taken at the time `end`."""
        self.learn()
        n, self._unlearnt = block.shape[1], block
        self._prepare(n, round(end * self._sfreq))
        return np.asarray(block.sum(axis=1) / n - self._hum)

    def learn(self) -> None:
        """From the last block, and make ready for another like it. This can wait for the write."""
        if (block := self._unlearnt) is None:
            return
        (n, end), self._unlearnt = self._waves_for, None
        rest = block - (self._amplitudes @ self._waves).real - self._level
        share = -math.expm1(-n / self._sfreq / _MEMORY_S) / n
        self._amplitudes += rest @ self._waves.conj().T * (2 * share)
        self._level += share * rest.sum(axis=1, keepdims=True)
        self._prepare(n, end + n)

    def _prepare(self, n: int, end: int) -> None:
        if (n, end) != self._waves_for:
            self._waves_for = n, end
            self._waves = turn(self._turns * (np.arange(end - n + 1, end + 1) / self._sfreq))
            self._hum = (self._amplitudes @ self._waves.sum(axis=1)).real / n


def mains_response(hertz: Array, mains_hz: float) -> NDArray[np.complex128]:
    """What `MainsFilter` passes of each frequency."""
    lines = mains_hz * np.concatenate([-_HARMONICS, _HARMONICS])
    away = 2j * np.pi * _MEMORY_S * (hertz[..., None] - lines)
    return np.asarray(1 / (1 + (1 / (away + 1e-9)).sum(axis=-1)))
