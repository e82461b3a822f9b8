"""The field of many small loops at once, such as the squares of a matrix coil."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from hardware_sim.basics import Array
from hardware_sim.coils.biot_savart import MU0_OVER_4PI, segments_of
from hardware_sim.coils.walls import images

_BOX = np.array([0.75, 0.45, 0.55])
_NODES = 7  # the images are far off, so their field is smooth
_POINTS_AT_ONCE = 200


class Loops:
    """The wires are summed exactly. What walls add is kept as a Chebyshev series."""

    def __init__(self, wires: Sequence[Array], walls: Sequence[float] | None) -> None:
        self._segments, self._walls = segments_of(list(wires)), walls
        self._firsts = np.cumsum([0, *(len(wire) - 1 for wire in wires)])[:-1]
        if walls:
            nodes = chebyshev.chebpts1(_NODES)
            grid = np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), axis=-1).reshape(-1, 3)
            values = self._of_images(grid * _BOX).reshape(len(grid), -1)
            self._series = np.linalg.solve(_polynomials(grid), values)

    def __call__(self, points: Array) -> Array:
        """(..., 3) -> (..., 3, loops), tesla per ampere."""
        flat = points.reshape(-1, 3)
        fields = self._of(self._segments, flat)
        if self._walls and len(flat):
            added = (_polynomials(flat / _BOX) @ self._series).reshape(fields.shape)
            if (outside := (np.abs(flat) > _BOX).any(axis=1)).any():
                added[outside] = self._of_images(flat[outside])
            fields += added
        return fields.reshape(*points.shape, len(self._firsts))

    def _of_images(self, points: Array) -> Array:
        assert self._walls
        return np.sum([self._of(i, points) for i in images(self._segments, self._walls)], axis=0)

    def _of(self, segments: Array, points: Array) -> Array:
        starts, ends = segments
        along, fields = ends - starts, np.empty((len(points), 3, len(self._firsts)))
        # along × (point - start) is linear in the point.
        crossed = np.stack([np.cross(along, axis[:, None], axis=0) for axis in np.eye(3)])
        moments = np.cross(starts, along, axis=0)
        for first in range(0, len(points), _POINTS_AT_ONCE):
            some = points[first : first + _POINTS_AT_ONCE]
            squares = (some**2).sum(axis=1, keepdims=True)
            to_start, to_end = (
                np.sqrt(squares - 2 * some @ end + (end**2).sum(axis=0)) for end in segments
            )
            both = to_start + to_end
            weight = 2 * both / (to_start * to_end * (both**2 - (along**2).sum(axis=0)))
            each = (np.tensordot(some, crossed, 1) + moments) * weight[:, None]
            fields[first : first + len(some)] = np.add.reduceat(each, self._firsts, axis=2)
        return MU0_OVER_4PI * fields


def _polynomials(points: Array) -> Array:
    x, y, z = points.T
    return np.asarray(chebyshev.chebvander3d(x, y, z, [_NODES - 1] * 3))
