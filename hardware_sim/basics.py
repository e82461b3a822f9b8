"""Names that every part of the simulator shares."""

import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

NANO = 1e-9
PICO = 1e-12
FEMTO = 1e-15


def random_stream(seed: int, *names: str | int) -> np.random.Generator:
    """A generator for one named part, so that adding a sensor does not redraw the room."""
    keys = [zlib.crc32(str(name).encode()) for name in names]
    return np.random.default_rng([seed, *keys])


def draw(rng: np.random.Generator, ends: Sequence[float]) -> float:
    """Evenly from between the two `ends`."""
    return rng.uniform(ends[0], ends[1])


def rotation_matrices(angles: Array) -> Array:
    """(..., 3) radians about x, y and z -> (..., 3, 3): roll, then pitch, then yaw."""
    single = np.zeros((3, *angles.shape[:-1], 3, 3))
    for axis in range(3):
        i, j = (axis + 1) % 3, (axis + 2) % 3
        cos, sin = np.cos(angles[..., axis]), np.sin(angles[..., axis])
        single[axis, ..., axis, axis] = 1
        single[axis, ..., i, i] = single[axis, ..., j, j] = cos
        single[axis, ..., i, j], single[axis, ..., j, i] = -sin, sin
    return single[1] @ single[2] @ single[0]
