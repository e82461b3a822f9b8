"""Filters that keep their state from one short block to the next."""

import numpy as np

from hardware_sim.basics import Array


class Delay:
    def __init__(self, n_channels: int, samples: int) -> None:
        self._waiting = np.zeros((n_channels, samples))

    def __call__(self, block: Array) -> Array:
        joined = np.concatenate([self._waiting, block], axis=1)
        self._waiting = joined[:, block.shape[1] :]
        return joined[:, : block.shape[1]]


class Lag:
    """One pole, with a time constant of its own for each channel."""

    def __init__(self, seconds: Array, sfreq: float) -> None:
        self._pole = np.exp(-1 / (seconds * sfreq))[:, None]
        self._state = np.zeros((len(seconds), 1))
        # The sum below divides by powers of the pole, which must not become too small.
        self._longest = max(1, int(10 * seconds.min(initial=1) * sfreq))

    def __call__(self, block: Array) -> Array:
        if block.shape[1] > self._longest:
            return np.hstack([self(half) for half in np.array_split(block, 2, axis=1)])
        decay = self._pole ** np.arange(block.shape[1])
        sums = np.cumsum((1 - self._pole) * block / decay, axis=1)
        result: Array = decay * (self._pole * self._state + sums)
        self._state = result[:, -1:]
        return result


class LowPass:
    """One pole, 3 dB down at `corner_hz`. A block is filtered by one matrix product."""

    def __init__(self, n_channels: int, corner_hz: float, sfreq: float) -> None:
        warped = np.tan(np.pi * corner_hz / sfreq)
        self._gain = warped / (1 + warped)
        self._pole = (1 - warped) / (1 + warped)
        self._state = np.zeros((n_channels, 1))
        self._matrices: dict[int, Array] = {}

    def __call__(self, block: Array) -> Array:
        n = block.shape[1]
        if n not in self._matrices:
            self._matrices[n] = self._matrix(n)
        result = np.concatenate([block, self._state], axis=1) @ self._matrices[n]
        self._state = result[:, n:]
        return result[:, :n]

    def _matrix(self, n: int) -> Array:
        """Maps `n` inputs and the state to `n` outputs and the next state."""
        inputs = np.eye(n + 1)
        matrix = np.empty((n + 1, n + 1))
        state = inputs[:, n]
        for k in range(n):
            matrix[:, k] = self._gain * inputs[:, k] + state
            state = self._gain * inputs[:, k] + self._pole * matrix[:, k]
        matrix[:, n] = state
        return matrix
