"""A coil's field anywhere, quickly: Biot-Savart is summed once and kept as a Chebyshev series."""

import contextlib
import hashlib
import os
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from pathlib import Path

import numpy as np
import platformdirs
from numpy.polynomial import chebyshev

from hardware_sim.basics import Array
from hardware_sim.coils.biot_savart import segments_of, wire_field
from hardware_sim.coils.design import Geometry, design_wires
from hardware_sim.coils.walls import image_field
from hardware_sim.fields import TERMS, linear_patterns

# Half-widths, with the planes 0.75 m away: the first holds a walking head, and the second any.
_BOX, _NODES = np.array([0.8, 0.3, 0.35]) / 0.75, (18, 10, 10)
_ROOMY_BOX, _ROOMY_NODES = np.array([0.6, 0.36, 0.45]) / 0.75, (16, 12, 14)
_IMAGE_NODES = (8, 6, 6)  # the images are far off, so their field is smooth
_METHOD = 2  # raise when the design or the fit changes, so that old cache files are passed over


class Winding:
    """One coil, scaled to one unit of its term at the centre. No wires: the standard design."""

    def __init__(
        self,
        term: str,
        wires: Sequence[Array] | None = None,
        walls: tuple[float, ...] | None = None,
    ) -> None:
        self._term, self._wires, self._walls = term, wires, walls
        self.reach = np.abs(np.vstack(wires)[:, 2]).min() if wires else Geometry().separation / 2

    def field(self, points: Array) -> Array:
        """(n, 3) -> (n, 3), summed over the wires."""
        segments, efficiency = self._wound
        return self._summed(segments, points) / efficiency

    def series(self, half_box: Array, nodes: tuple[int, ...] = _NODES) -> Array:
        shape = np.vstack(self._wires).tobytes() if self._wires else repr(Geometry()).encode()
        key = shape + repr((self._term, self._walls, half_box.tolist(), nodes, _METHOD)).encode()
        folder = Path(os.environ.get("OPMCTL_CACHE_DIR") or platformdirs.user_cache_path("opmctl"))
        path = folder / f"coil-{hashlib.sha256(key).hexdigest()[:16]}.npy"
        # The cache only saves time: a damaged or read-only one must not stop a start.
        with contextlib.suppress(OSError, ValueError, EOFError):
            stored: Array = np.load(path)
            if stored.shape == (*nodes, 3) and np.isfinite(stored).all():
                return stored
        series = self._fit(half_box, nodes)
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(f".{os.getpid()}.npy")
            try:
                np.save(unfinished, series)
                unfinished.replace(path)  # which Windows refuses while another process reads it
            finally:
                unfinished.unlink(missing_ok=True)
        return series

    @cached_property
    def _wound(self) -> tuple[Array, float]:
        segments = segments_of(list(self._wires or design_wires(self._term, Geometry())))
        near_centre = 0.01 * np.vstack([np.eye(3), -np.eye(3)])
        wanted = linear_patterns(near_centre)[..., TERMS.index(self._term)]
        return segments, float(
            (self._summed(segments, near_centre) * wanted).sum() / (wanted**2).sum()
        )

    def _summed(self, segments: Array, points: Array) -> Array:
        images = image_field(segments, points, self._walls) if self._walls else 0
        return wire_field(segments, points) + images

    def _fit(self, half_box: Array, nodes: tuple[int, ...]) -> Array:
        segments, efficiency = self._wound
        series = self._series_of(partial(wire_field, segments), half_box, nodes)
        if self._walls:
            images = partial(image_field, segments, room=self._walls)
            series[tuple(map(slice, _IMAGE_NODES))] += self._series_of(
                images, half_box, _IMAGE_NODES
            )
        return series / efficiency

    def _series_of(
        self, field: Callable[[Array], Array], half_box: Array, counts: Sequence[int]
    ) -> Array:
        # The standard design has the mirror symmetries of its term, so one octant gives all eight.
        mirrored = self._wires is None
        nodes = [chebyshev.chebpts1(count) for count in counts]
        needed = [
            axis[len(axis) // 2 * mirrored :] * half
            for axis, half in zip(nodes, half_box, strict=True)
        ]
        points = np.stack(np.meshgrid(*needed, indexing="ij"), axis=-1)
        values = field(points.reshape(-1, 3)).reshape(points.shape)
        for axis, axis_nodes in enumerate(nodes):
            if mirrored:
                values = np.concatenate(
                    [np.flip(values, axis) * _parity(self._term, axis), values], axis
                )
            fit = np.linalg.inv(chebyshev.chebvander(axis_nodes, len(axis_nodes) - 1))
            values = np.moveaxis(np.tensordot(fit, values, (1, axis)), 0, axis)
        return values


standard_winding = cache(Winding)


class FieldMap:
    def __init__(self, windings: Sequence[Winding], roomy: bool = False) -> None:
        self._windings = windings
        box, self._nodes = (_ROOMY_BOX, _ROOMY_NODES) if roomy else (_BOX, _NODES)
        self._half_box = box * min((winding.reach for winding in windings), default=np.inf)
        self._series = np.zeros((*self._nodes[1:], self._nodes[0], 3, len(windings)))
        for index, winding in enumerate(windings):
            self._series[..., index] = np.moveaxis(
                winding.series(self._half_box, self._nodes), 0, 2
            )

    def __call__(self, points: Array) -> Array:
        """(..., 3) -> (..., 3, coils)."""
        flat = points.reshape(-1, 3)
        fields = np.zeros((len(flat), 3, len(self._windings)))
        if fields.size:
            x, y, z = (
                chebyshev.chebvander(flat[:, axis] / self._half_box[axis], count - 1)
                for axis, count in enumerate(self._nodes)
            )
            along_x = np.tensordot(y[:, :, None] * z[:, None], self._series, 2)
            fields = (x[:, None] @ along_x.reshape(*x.shape, -1)).reshape(fields.shape)
        outside = (np.abs(flat) > self._half_box).any(axis=1)
        if outside.any():
            for index, winding in enumerate(self._windings):
                fields[outside, :, index] = winding.field(flat[outside])
        return fields.reshape(*points.shape, len(self._windings))


def _parity(term: str, axis: int) -> Array:
    """The sign that each field component takes when `axis` is mirrored."""
    mirror = np.where(np.arange(3) == axis, -1.0, 1.0)
    here, there = linear_patterns(np.array([np.ones(3), mirror]))[..., TERMS.index(term)]
    return mirror * np.sign(there @ (mirror * here))
