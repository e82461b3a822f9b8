"""Field patterns free of curl and divergence: the gradients of harmonic polynomials."""

import numpy as np

from hardware_sim.basics import Array

TERMS = ("Bx", "By", "Bz", "dBx/dz", "dBz/dz", "dBy/dz", "dBx/dy", "dBx/dx")


def linear_patterns(points: Array) -> Array:
    """(..., 3) -> (..., 3, 8): one unit of each of `TERMS`."""
    x, y, z = np.moveaxis(points, -1, 0)
    zero, one = np.zeros_like(x), np.ones_like(x)
    return _stack(
        [
            [one, zero, zero],
            [zero, one, zero],
            [zero, zero, one],
            [z, zero, x],
            [-x / 2, -y / 2, z],
            [zero, z, y],
            [y, x, zero],
            [x, -y, zero],
        ]
    )


def second_order_patterns(points: Array) -> Array:
    """(..., 3) -> (..., 3, 7), in m²."""
    x, y, z = np.moveaxis(points, -1, 0)
    xx, yy, zz, zero = x * x, y * y, z * z, np.zeros_like(x)
    return _stack(
        [
            [y * z, x * z, x * y],
            [xx - yy, -2 * x * y, zero],
            [2 * x * y, xx - yy, zero],
            [2 * x * z, -2 * y * z, xx - yy],
            [zz - (3 * xx + yy) / 4, -x * y / 2, 2 * x * z],
            [-x * y / 2, zz - (xx + 3 * yy) / 4, 2 * y * z],
            [-x * z, -y * z, zz - (xx + yy) / 2],
        ]
    )


def _stack(patterns: list[list[Array]]) -> Array:
    return np.moveaxis(np.array(patterns), (0, 1), (-1, -2))
