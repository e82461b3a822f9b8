"""Lengths whose unit a file does not state, and the frames that they are in."""

import logging
from typing import Literal

import numpy as np

from opmctl.aliases import Array, Vector
from opmctl.errors import InputError

log = logging.getLogger(__name__)

LengthUnit = Literal["m", "cm", "mm"]
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}

# For a head that is upright and faces along the room's x. The helmet's axes are right, nose, up.
HELMET_TO_ROOM = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [1.0, 0.0, 0.0]])


def metres_per_unit(
    positions: Array, unit: LengthUnit | None, source: object, option: str
) -> float:
    """For sensors on a head. `option` is where the user can state the unit."""
    reach = np.abs(positions).max()
    if unit:
        if not 0.02 < reach * METRES[unit] < 1.5:
            log.warning(
                "%s: positions reach %g, which fits no head in %s. Give the unit with %s.",
                source,
                reach,
                unit,
                option,
            )
        return METRES[unit]
    if 0.02 < reach < 1.5:
        return METRES["m"]
    if 40 < reach < 1500:
        return METRES["mm"]
    raise InputError(
        f"{source}: positions reach {reach:g}, which fits a head in neither metres nor "
        f"millimetres. State the unit (m, cm or mm) with {option}."
    )


def as_vector(values: Array) -> Vector:
    return float(values[0]), float(values[1]), float(values[2])


def head_centre(points: Array) -> Array:
    """The centre of the sphere that (n, 3) sensors lie on, where they define one. In metres."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    solution, _, rank, _ = np.linalg.lstsq(design, (points**2).sum(axis=1))
    for centre in ([solution[:3]] if rank == 4 else []) + [np.zeros(3)]:
        if 0.05 < np.linalg.norm(points - centre, axis=1).mean() < 0.16:
            return np.asarray(centre, dtype=float)
    return points.mean(axis=0)


def head_points() -> Array:
    """(n, 3): evenly filling a ball of the size of a head, about the origin."""
    grid = (np.indices((10, 10, 10)).reshape(3, -1).T - 4.5) * 0.02
    return grid[np.linalg.norm(grid, axis=1) < 0.098]
