"""The steady state of the atoms in a cell."""

from hardware_sim.basics import NANO, Array

LINE_WIDTH = 13 * NANO  # gives the measured 4 % loss of gain at 1.5 nT


def respond(cell: Array) -> Array:
    """(sensors, 3, n) field along X, Y and Z -> the field that each axis reports.

    Far beyond the line width the result falls back towards zero and can look healthy. The products
    are cross-axis error: a field along the laser beam turns the other component into the reading.
    The beam runs along X; a three-axis sensor reads X with a second beam.
    """
    x, y, z = cell[:, 0], cell[:, 1], cell[:, 2]
    mixed = cell.copy()
    mixed[:, 0] += y * z / LINE_WIDTH
    mixed[:, 1] -= x * z / LINE_WIDTH
    mixed[:, 2] += x * y / LINE_WIDTH
    mixed /= (1 + (x * x + y * y + z * z) / LINE_WIDTH**2)[:, None]
    return mixed
