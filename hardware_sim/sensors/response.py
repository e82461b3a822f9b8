"""The steady state of the atoms in a cell."""

import numpy as np

from hardware_sim.basics import NANO, Array

LINE_WIDTH = 13 * NANO  # gives the measured 4 % loss of gain at 1.5 nT

_NEXT, _AFTER_NEXT = np.array([1, 2, 0]), np.array([2, 0, 1])
_SIGNS = np.array([[1.0], [-1.0], [1.0]])


def respond(cell: Array) -> Array:
    """(sensors, 3, n) field along X, Y and Z -> the field that each axis reports.

    Far beyond the line width the result falls back towards zero and can look healthy. The products
    are cross-axis error: a field along the laser beam turns the other component into the reading.
    The beam runs along X; a three-axis sensor reads X with a second beam.
    """
    scaled = cell * (1 / LINE_WIDTH)
    crossed = scaled.take(_NEXT, axis=1) * cell.take(_AFTER_NEXT, axis=1) * _SIGNS
    return np.asarray((cell + crossed) / (1 + np.einsum("sin,sin->sn", scaled, scaled))[:, None])
