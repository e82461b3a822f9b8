"""Single rotations, for the loop, where SciPy's would take too long to import and to call."""

import math
from collections.abc import Sequence

import numpy as np

from opmctl.aliases import Array

Quaternion = tuple[float, float, float, float]  # x, y, z, w


def matrix_of(quaternion: Sequence[float]) -> Array:
    length = math.hypot(*quaternion)
    x, y, z, w = (part / length for part in quaternion)
    return np.array(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)],
            [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)],
            [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)],
        ]
    )


def quaternion_of(matrix: Array) -> Quaternion:
    """With w ≥ 0."""
    (a, b, c), (d, e, f), (g, h, i) = matrix.tolist()
    # Each row is the quaternion times four times one of its parts. The largest is the most exact.
    rows = [
        (1 + a - e - i, b + d, c + g, h - f),
        (b + d, 1 - a + e - i, f + h, c - g),
        (c + g, f + h, 1 - a - e + i, d - b),
        (h - f, c - g, d - b, 1 + a + e + i),
    ]
    x, y, z, w = row = rows[max(range(4), key=lambda index: rows[index][index])]
    length = math.copysign(math.hypot(*row), w)
    return x / length, y / length, z / length, w / length


def angle_between(one: Sequence[float], other: Sequence[float]) -> float:
    """Of two unit quaternions, in radians."""
    return 2 * math.acos(min(abs(sum(a * b for a, b in zip(one, other, strict=True))), 1.0))


def nearest_orthogonal(matrices: Array) -> Array:
    """(..., 3, 3). A mirror image stays one."""
    left, _, right = np.linalg.svd(matrices)
    return np.asarray(left @ right)


def nearest_rotation(matrix: Array) -> Array:
    left, _, right = np.linalg.svd(matrix)
    return np.asarray(left * [1, 1, np.linalg.det(left @ right)] @ right)
