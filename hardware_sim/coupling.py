"""How strongly each source of field shows along each cell axis, as the head moves."""

from collections.abc import Callable

import numpy as np

from hardware_sim.basics import Array
from hardware_sim.sensors.mounting import Mounting

_POINTS_PER_BATCH = 400  # enough to be efficient, few enough not to stall one block


class Coupling:
    """Worked out exactly at knots `stride` samples apart, and linear between them."""

    def __init__(
        self,
        mounting: Mounting,
        patterns: Callable[[Array], Array],
        first_sample: int,
        stride: int,
        sfreq: float,
    ) -> None:
        self._mounting = mounting
        self._patterns = patterns
        self._moves = mounting.head.moves
        self._stride = stride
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
        worn = self._mounting.worn
        positions, axes = self._mounting.on_head(knots * self._knot_s)
        matrices = np.empty((len(knots), len(worn), *self._fixed.shape[1:]))
        matrices[:, worn] = axes @ self._patterns(positions)
        matrices[:, ~worn] = self._fixed
        return matrices.reshape(len(knots), 3 * len(worn), -1)
