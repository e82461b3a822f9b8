"""Statistics of data that are too long to hold."""

import numpy as np

from opmctl.aliases import Array


class Spread:
    """The rms of each row about its mean."""

    def __init__(self) -> None:
        self._count = 0
        self._origin = self._sum = self._squares = np.zeros(0)

    def add(self, rows: Array) -> None:
        if not self._count:
            # Sums about the first value lose no precision to a large offset.
            self._origin = rows[:, :1].copy()
            self._sum, self._squares = np.zeros((2, len(rows)))
        shifted = rows - self._origin
        self._count += rows.shape[1]
        self._sum = self._sum + shifted.sum(axis=1)
        self._squares = self._squares + (shifted**2).sum(axis=1)

    @property
    def rms(self) -> Array:
        return np.sqrt(np.maximum(self._squares / self._count - (self._sum / self._count) ** 2, 0))
