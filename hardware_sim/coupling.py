"""How strongly each source of field shows along each cell axis, as the head moves."""

from collections.abc import Callable, Sequence
from itertools import pairwise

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
        self._exact: dict[int, Array] = {}  # by knot, divided by `every`
        self._knot_s = stride / sfreq
        self._batch = max(2, every, _POINTS_PER_BATCH // len(mounting.worn)) * min(every, 3)
        positions, axes = mounting.fixed()
        self._fixed = axes @ patterns(positions)
        self._first_knot = first_sample // stride
        self._knots = self._evaluate(np.array([float(self._first_knot)]))

    def ambient(self, first_sample: int, courses: Array, stride_ends: Sequence[int]) -> Array:
        """(sources, n) -> (sensors, 3, n)."""
        if not self._moves:
            fields: Array = self._knots[0] @ courses
        elif len(stride_ends) == 1:
            fields = self._within_stride(first_sample, courses)
        else:
            strides = pairwise([0, *stride_ends])
            fields = np.hstack(
                [self._within_stride(first_sample + a, courses[:, a:b]) for a, b in strides]
            )
        return fields.reshape(-1, 3, courses.shape[1])

    def _within_stride(self, first_sample: int, courses: Array) -> Array:
        knot, into = divmod(first_sample, self._stride)
        if knot + 1 >= self._first_knot + len(self._knots):
            ahead = self._evaluate(knot + 1 + np.arange(self._batch, dtype=float))
            self._knots = np.concatenate([self._knots[-1:], ahead])
            self._first_knot = knot
        before, after = self._knots[knot - self._first_knot :][:2]
        later = courses * (np.arange(into, into + courses.shape[1]) / self._stride)
        return before @ (courses - later) + after @ later

    def _evaluate(self, knots: Array) -> Array:
        if self._every == 1 or not self._moves:
            return self._work_out(knots)
        first, last = (int(knot) // self._every for knot in knots[[0, -1]])
        exact = self._exact_knots(range(first - 1, last + 3))
        before, into = np.divmod(knots / self._every - first, 1)
        weights = np.zeros((len(knots), len(exact)))
        np.put_along_axis(
            weights, before.astype(int)[:, None] + range(4), np.vander(into, 4) @ _CUBIC, axis=1
        )
        return np.tensordot(weights, exact, 1)

    def _exact_knots(self, wanted: range) -> Array:
        self._exact = {n: self._exact[n] for n in wanted if n in self._exact}
        if missing := [n for n in wanted if n not in self._exact]:
            worked_out = self._work_out(self._every * np.array(missing, dtype=float))
            self._exact.update(zip(missing, worked_out, strict=True))
        return np.array([self._exact[n] for n in wanted])

    def _work_out(self, knots: Array) -> Array:
        worn = self._mounting.worn
        positions, axes = self._mounting.on_head(knots * self._knot_s)
        matrices = np.empty((len(knots), len(worn), *self._fixed.shape[1:]))
        matrices[:, worn] = axes @ self._patterns(positions)
        matrices[:, ~worn] = self._fixed
        return matrices.reshape(len(knots), 3 * len(worn), -1)
