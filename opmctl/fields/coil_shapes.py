"""The field that each coil should make, anywhere: its own term, or that of its wire."""

from collections.abc import Sequence

import numpy as np

from opmctl.aliases import Array
from opmctl.fields.terms import term_fields

_MU0_OVER_4PI = 1e-7
_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).swapaxes(1, 2)  # p @ this is the matrix of p ×


class CoilShapes:
    def __init__(self, shapes: Sequence[str | Array], strengths: Sequence[float]) -> None:
        """A shape is a term, or the (n, 3) corners of a loop, whose strength is its turns."""
        self._strengths = np.array(strengths)
        self._termed = [index for index, shape in enumerate(shapes) if isinstance(shape, str)]
        self._terms = [shape for shape in shapes if isinstance(shape, str)]
        self._wired = [index for index in range(len(shapes)) if index not in self._termed]
        loops = [shape for shape in shapes if not isinstance(shape, str)]
        self._firsts = np.cumsum([0, *map(len, loops)])[:-1]
        self._starts = np.vstack([np.zeros((0, 3)), *loops])
        self._ends = np.vstack([np.zeros((0, 3)), *(np.roll(loop, -1, axis=0) for loop in loops)])
        self._along, self._moments = (
            (self._starts - self._ends).T,
            np.cross(self._starts, self._ends).T,
        )

    def fields(self, points: Array) -> Array:
        """(..., 3) -> (..., 3, coils), in T/A, as if the room had no walls."""
        flat = points.reshape(-1, 3)
        fields = np.empty((len(flat), 3, len(self._strengths)))
        if self._termed:
            fields[..., self._termed] = term_fields(flat, self._terms)
        if self._wired:
            fields[..., self._wired] = self._of_loops(flat)
        return (fields * self._strengths).reshape(*points.shape, -1)

    def _of_loops(self, points: Array) -> Array:
        """Biot-Savart for straight wires: (n, 3, loops)."""
        squares = (points * points).sum(axis=1, keepdims=True)
        near, far = (
            np.sqrt(np.abs(squares - 2 * points @ ends.T + (ends * ends).sum(axis=1)))
            for ends in (self._starts, self._ends)
        )
        dots = (near * near + far * far - (self._along * self._along).sum(axis=0)) / 2
        scales = (_MU0_OVER_4PI * (near + far) / (near * far * (near * far + dots) + 1e-12))[
            :, None
        ]
        # (p - start) × (p - end) is p × (start - end) + start × end, so the sides are summed first.
        along, moments = (
            np.add.reduceat(scales * each, self._firsts, axis=2)
            for each in (self._along, self._moments)
        )
        return np.asarray(np.tensordot(points, _CROSS, 1) @ along + moments)
