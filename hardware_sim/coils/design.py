"""The stream-function method for coils on two square planes at z = ±separation/2."""

from dataclasses import dataclass

import contourpy
import numpy as np

from hardware_sim.basics import Array
from hardware_sim.fields import TERMS, linear_patterns


@dataclass(frozen=True)
class Geometry:
    side: float = 1.6
    separation: float = 1.5
    target_side: float = 0.4  # of the central cube in which the field should be right
    orders: int = 10  # sine orders a side
    power_weight: float = 2e-7  # dissipation against field error, both normalised
    turns: int = 16  # contours from zero to the stream function's peak


def design_wires(term: str, geometry: Geometry) -> list[Array]:
    """Closed loops, each (n, 3), that make `term` when one current flows along all of them."""
    coefficients = _stream_coefficients(term, geometry)
    grid = np.linspace(-geometry.side / 2, geometry.side / 2, 81)
    sines = _sines(grid, geometry)
    streams = sines @ coefficients @ sines.T  # plane, x, y
    spacing = np.abs(streams).max() / geometry.turns
    levels = (np.arange(-geometry.turns, geometry.turns) + 0.5) * spacing
    wires = []
    for stream, z in zip(streams, _plane_heights(geometry), strict=True):
        contours = contourpy.contour_generator(grid, grid, stream.T, line_type="Separate")
        for level in levels:
            # contourpy keeps higher values on the left, which is the way the current flows.
            for line in contours.lines(level):
                path = np.asarray(line)
                wires.append(np.column_stack([path, np.full(len(path), z)]))
    return wires


def _stream_coefficients(term: str, geometry: Geometry) -> Array:
    """(2 planes, orders, orders) that minimise squared field error plus weighted power."""
    edge = np.linspace(-geometry.target_side / 2, geometry.target_side / 2, 5)
    targets = np.stack(np.meshgrid(edge, edge, edge), axis=-1).reshape(-1, 3)
    response = np.hstack([_mode_fields(targets, z, geometry) for z in _plane_heights(geometry)])
    wanted = linear_patterns(targets)[..., TERMS.index(term)].ravel()

    # Sine modes dissipate independently, each in proportion to its squared wavenumber.
    squares = np.arange(1, geometry.orders + 1) ** 2
    power = np.tile(np.add.outer(squares, squares).ravel(), 2)
    normal = response.T @ response
    weight = geometry.power_weight * normal.diagonal().max()
    solution = np.linalg.solve(normal + weight * np.diag(power), response.T @ wanted)
    return np.asarray(solution, dtype=float).reshape(2, geometry.orders, geometry.orders)


def _mode_fields(targets: Array, z: float, geometry: Geometry) -> Array:
    """(3 × targets, orders²), to scale. A stream function is a sheet of dipoles along z."""
    cells = 4 * geometry.orders
    grid = ((np.arange(cells) + 0.5) / cells - 0.5) * geometry.side
    sheet = np.stack(np.meshgrid(grid, grid, [z], indexing="ij"), axis=-1).reshape(-1, 3)
    offsets = targets[:, :, None] - sheet.T
    squared = (offsets**2).sum(axis=1, keepdims=True)
    fields = 3 * offsets * offsets[:, 2:] / squared
    fields[:, 2] -= 1
    fields /= squared**1.5
    sines = _sines(grid, geometry)
    return (sines.T @ fields.reshape(-1, cells, cells) @ sines).reshape(3 * len(targets), -1)


def _sines(grid: Array, geometry: Geometry) -> Array:
    orders = np.arange(1, geometry.orders + 1)
    return np.sin(np.pi * np.outer(grid / geometry.side + 0.5, orders))


def _plane_heights(geometry: Geometry) -> tuple[float, float]:
    return -geometry.separation / 2, geometry.separation / 2
