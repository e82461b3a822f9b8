"""A coil's field anywhere, quickly: Biot-Savart is summed once and kept as a Chebyshev series."""

import contextlib
import hashlib
import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import platformdirs
from numpy.polynomial import chebyshev

from hardware_sim.basics import Array
from hardware_sim.coils.biot_savart import segments_of, wire_field
from hardware_sim.coils.design import Geometry, design_wires
from hardware_sim.fields import TERMS, linear_patterns

_HALF_BOX = np.array([0.8, 0.3, 0.35])  # holds a walking head
_NODES = (18, 10, 10)
_METHOD = 1  # raise when the design or the fit changes, so that old cache files are passed over


class FieldMap:
    """The fields of several coils, each scaled to one unit of its term at the centre."""

    def __init__(self, terms: Sequence[str]) -> None:
        self._terms = list(terms)
        self._series = np.zeros((_NODES[1], _NODES[2], _NODES[0], 3, len(terms)))
        for index, term in enumerate(terms):
            self._series[..., index] = np.moveaxis(_cached_series(term), 0, 2)

    def __call__(self, points: Array) -> Array:
        """(..., 3) -> (..., 3, coils)."""
        flat = points.reshape(-1, 3)
        fields = np.zeros((len(flat), 3, len(self._terms)))
        if fields.size:
            x, y, z = (
                chebyshev.chebvander(flat[:, axis] / _HALF_BOX[axis], count - 1)
                for axis, count in enumerate(_NODES)
            )
            along_x = np.tensordot(y[:, :, None] * z[:, None], self._series, 2)
            fields = (x[:, None] @ along_x.reshape(*x.shape, -1)).reshape(fields.shape)
        outside = (np.abs(flat) > _HALF_BOX).any(axis=1)
        if outside.any():
            for index, term in enumerate(self._terms):
                fields[outside, :, index] = exact_field(term, flat[outside])
        return fields.reshape(*points.shape, len(self._terms))


def exact_field(term: str, points: Array) -> Array:
    """(n, 3) -> (n, 3), summed over the wires, in the scale of `FieldMap`."""
    segments, efficiency = _wound(term)
    return wire_field(segments, points) / efficiency


@cache
def _wound(term: str) -> tuple[Array, float]:
    segments = segments_of(design_wires(term, Geometry()))
    near_centre = 0.01 * np.vstack([np.eye(3), -np.eye(3)])
    wanted = linear_patterns(near_centre)[..., TERMS.index(term)]
    return segments, float((wire_field(segments, near_centre) * wanted).sum() / (wanted**2).sum())


def _series(term: str) -> Array:
    nodes = [chebyshev.chebpts1(count) for count in _NODES]
    upper = [axis[len(axis) // 2 :] * half for axis, half in zip(nodes, _HALF_BOX, strict=True)]
    octant = np.stack(np.meshgrid(*upper, indexing="ij"), axis=-1)
    values = exact_field(term, octant.reshape(-1, 3)).reshape(octant.shape)
    for axis, axis_nodes in enumerate(nodes):
        # The wires have the mirror symmetries of their term, so one octant gives all eight.
        values = np.concatenate([np.flip(values, axis) * _parity(term, axis), values], axis)
        fit = np.linalg.inv(chebyshev.chebvander(axis_nodes, len(axis_nodes) - 1))
        values = np.moveaxis(np.tensordot(fit, values, (1, axis)), 0, axis)
    return values


def _parity(term: str, axis: int) -> Array:
    """The sign that each field component takes when `axis` is mirrored."""
    mirror = np.where(np.arange(3) == axis, -1.0, 1.0)
    here, there = linear_patterns(np.array([np.ones(3), mirror]))[..., TERMS.index(term)]
    return mirror * np.sign(there @ (mirror * here))


def _cache_folder() -> Path:
    return Path(os.environ.get("OPMCTL_CACHE_DIR") or platformdirs.user_cache_path("opmctl"))


def _cached_series(term: str) -> Array:
    key = repr((term, Geometry(), _HALF_BOX.tolist(), _NODES, _METHOD))
    path = _cache_folder() / f"coil-{hashlib.sha256(key.encode()).hexdigest()[:16]}.npy"
    # The cache only saves time: a damaged or read-only one must not stop a start.
    with contextlib.suppress(OSError, ValueError, EOFError):
        stored: Array = np.load(path)
        if stored.shape == (*_NODES, 3) and np.isfinite(stored).all():
            return stored
    series = _series(term)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npy")
        np.save(partial, series)
        partial.replace(path)
    return series
