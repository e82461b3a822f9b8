"""Random signals of a given spectrum that never repeat, and can be asked for at any time."""

from collections.abc import Callable

import numpy as np

from hardware_sim.basics import Array, random_stream

_RATE_HZ = 500
_HOP_S = 20


class Rhythm:
    """Rows of unit rms: overlapping stretches of shaped noise, each drawn from its own number."""

    def __init__(
        self, seed: int, name: str, rows: int, amplitude: Callable[[Array], Array]
    ) -> None:
        self._seed, self._name, self._rows = seed, name, rows
        self._length = 2 * _HOP_S * _RATE_HZ
        shape = amplitude(np.fft.rfftfreq(self._length, 1 / _RATE_HZ).astype(float))
        self._shape = shape / np.sqrt(np.mean(shape**2))
        self._stretches: dict[int, Array] = {}

    def __call__(self, times: Array) -> Array:
        total = np.zeros((self._rows, len(times)))
        numbers = range(int(times.min() // _HOP_S) - 1, int(times.max() // _HOP_S) + 1)
        self._stretches = {
            n: self._stretches[n] if n in self._stretches else self._draw(n) for n in numbers
        }
        for number, stretch in self._stretches.items():
            at = np.clip((times - number * _HOP_S) * _RATE_HZ, 0, self._length - 1e-6)
            index, part = at.astype(int), at % 1
            total += stretch[:, index] * (1 - part) + stretch[:, index + 1] * part
        return total

    def _draw(self, number: int) -> Array:
        white = random_stream(self._seed, self._name, number).normal(
            size=(self._rows, self._length)
        )
        shaped = np.fft.irfft(np.fft.rfft(white) * self._shape)
        return np.pad(shaped, ((0, 0), (0, 1))) * np.sin(np.linspace(0, np.pi, self._length + 1))


def band(low: float, high: float) -> Callable[[Array], Array]:
    return lambda hertz: np.where((hertz >= low) & (hertz <= high), 1.0, 0.0)
