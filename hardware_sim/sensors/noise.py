"""Sensor noise: flat, and rising below 1 Hz."""

import numpy as np

from hardware_sim.basics import Array, random_stream

_CORNER_HZ = 1.0
_LEVELS_OFF_HZ = 0.01
_CHUNK_S = 0.05


class Noise:
    """Drawn in fixed chunks, so the values do not depend on how they are asked for."""

    def __init__(self, densities: Array, sfreq: float, seed: int) -> None:
        self._rng = random_stream(seed, "noise")
        self._chunk = round(_CHUNK_S * sfreq)
        self._white_sd = densities[:, None] * np.sqrt(sfreq / 2)
        seconds = self._chunk / sfreq
        self._wander_sd = densities[:, None] * 2 * np.pi * _CORNER_HZ * np.sqrt(seconds / 2)
        self._leak = np.exp(-2 * np.pi * _LEVELS_OFF_HZ * seconds)
        self._ramp = np.arange(self._chunk) / self._chunk
        self._wander = np.zeros((len(densities), 1))
        self._ready = np.zeros((len(densities), 0))

    def take(self, n: int) -> Array:
        """(channels, n) tesla."""
        while self._ready.shape[1] < n:
            self._ready = np.concatenate([self._ready, self._draw()], axis=1)
        taken, self._ready = self._ready[:, :n], self._ready[:, n:]
        return taken

    def _draw(self) -> Array:
        normal = self._rng.standard_normal((len(self._wander), self._chunk + 1))
        before = self._wander
        self._wander = self._leak * before + self._wander_sd * normal[:, :1]
        wander = before + (self._wander - before) * self._ramp
        return self._white_sd * normal[:, 1:] + wander
