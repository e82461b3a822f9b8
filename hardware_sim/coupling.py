"""How strongly each source of field shows along each cell axis, as the head moves."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from hardware_sim.basics import Array
from hardware_sim.sensors.mounting import Mounting

_POINTS_PER_BATCH = 400  # enough to be efficient, few enough not to stall one block
_CUBIC = np.linalg.inv(np.vander(np.arange(-1.0, 3)))


class Coupling:
    """Linear between knots `stride` samples apart.

    One knot in `every` is worked out exactly, and the others lie on cubics through those.
    """

    def __init__(
        self,
        mounting: Mounting,
        patterns: Callable[[Array], Array],
        first_sample: int,
        stride: int,
        sfreq: float,
        every: int = 1,
    ) -> None:
        self._mounting = mounting
        self._patterns = patterns
        self._moves = mounting.head.moves
        self._stride, self._every = stride, every
        self._exact = lru_cache(8)(lambda knot: self._work_out(np.array([float(knot)]))[0])
        self._knot_s = stride / sfreq
        self._batch = max(2, _POINTS_PER_BATCH // len(mounting.worn))
        positions, axes = mounting.fixed()
        self._fixed = axes @ patterns(positions)
        self._first_knot = first_sample // stride
        self._knots = self._evaluate(np.array([float(self._first_knot)]))

    def ambient(self, first_sample: int, courses: Array) -> Array:
        """(sources, n) -> (sensors, 3, n). The samples must lie within one stride."""
        n = courses.shape[1]
        if not self._moves:
            fields: Array = self._knots[0] @ courses
            return fields.reshape(-1, 3, n)
        knot, into = divmod(first_sample, self._stride)
        if knot + 1 >= self._first_knot + len(self._knots):
            ahead = self._evaluate(knot + 1 + np.arange(self._batch, dtype=float))
            self._knots = np.concatenate([self._knots[-1:], ahead])
            self._first_knot = knot
        before, after = self._knots[knot - self._first_knot :][:2]
        later = courses * (np.arange(into, into + n) / self._stride)
        fields = before @ (courses - later) + after @ later
        return fields.reshape(-1, 3, n)

    def _evaluate(self, knots: Array) -> Array:
        if self._every == 1 or not self._moves:
            return self._work_out(knots)
        first, last = (int(knot) // self._every for knot in knots[[0, -1]])
        exact = np.array([self._exact(n * self._every) for n in range(first - 1, last + 3)])
        before, into = np.divmod(knots / self._every - first, 1)
        weights = np.zeros((len(knots), len(exact)))
        np.put_along_axis(
            weights, before.astype(int)[:, None] + range(4), np.vander(into, 4) @ _CUBIC, axis=1
        )
        return np.tensordot(weights, exact, 1)

    def _work_out(self, knots: Array) -> Array:
        worn = self._mounting.worn
        positions, axes = self._mounting.on_head(knots * self._knot_s)
        matrices = np.empty((len(knots), len(worn), *self._fixed.shape[1:]))
        matrices[:, worn] = axes @ self._patterns(positions)
        matrices[:, ~worn] = self._fixed
        return matrices.reshape(len(knots), 3 * len(worn), -1)
