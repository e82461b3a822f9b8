"""The exact field of straight wire segments."""

import numpy as np

from hardware_sim.basics import Array

MU0_OVER_4PI = 1e-7


def segments_of(wires: list[Array]) -> Array:
    """Paths, each (n, 3) -> (2, 3, segments): where each segment starts and ends."""
    starts = np.concatenate([wire[:-1] for wire in wires])
    ends = np.concatenate([wire[1:] for wire in wires])
    return np.ascontiguousarray([starts.T, ends.T])


def wire_field(segments: Array, points: Array) -> Array:
    """(n, 3) points -> (n, 3) tesla per ampere."""
    starts, ends = segments
    along = ends - starts
    moments = np.cross(starts, along, axis=0)
    lengths_squared = (along**2).sum(axis=0)
    field = np.empty((len(points), 3))
    for index, point in enumerate(points):
        to_start = np.sqrt(((starts - point[:, None]) ** 2).sum(axis=0))
        to_end = np.sqrt(((ends - point[:, None]) ** 2).sum(axis=0))
        both = to_start + to_end
        weight = 2 * both / (to_start * to_end * (both**2 - lengths_squared))
        # The sum of weight · along × (point - start), with the point taken outside the sum.
        field[index] = np.cross(along @ weight, point) + moments @ weight
    return MU0_OVER_4PI * field
