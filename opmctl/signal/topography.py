"""Values at the scalp sensors, as a picture of the head from above with the nose up."""

from collections.abc import Sequence

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.messages.channels import Channel

_PIXELS = 64
_RADIAL = 0.7  # the cosine beyond which a channel counts as pointing out of the head, or into it


def flattened(positions: Array) -> Array:
    """(n, 3) -> (n, 2). Azimuthal equidistant about the top of the head, whose equator is at 1."""
    x, y, z = positions.T
    reach, angle = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    return np.column_stack([reach * np.cos(angle), reach * np.sin(angle)])


class Topography:
    """Of the radial channels alone, since the others' signs depend on how a sensor is turned."""

    def __init__(self, channels: Sequence[Channel], good: Mask) -> None:
        rows = [k for k, c in enumerate(channels) if good[k] and c.position and c.direction]
        positions = np.array([channels[k].position for k in rows]).reshape(-1, 3)
        directions = np.array([channels[k].direction for k in rows]).reshape(-1, 3)
        outward = (positions * directions).sum(axis=1)
        radial = np.abs(outward) > _RADIAL * np.linalg.norm(positions, axis=1)
        self._rows, self._signs = np.array(rows, dtype=int)[radial], np.sign(outward[radial])
        self.places = flattened(positions[radial])
        self.reach = max(float(np.abs(self.places).max(initial=0)), 1) * 1.25
        turn = np.linspace(0.1, 2 * np.pi - 0.1, 60)
        ring = np.column_stack([np.sin(turn), np.cos(turn)])
        self.outline = np.vstack([[0, 1.12], ring, [0, 1.12]])

    def image(self, values: Array, signed: bool = True) -> Array | None:
        """Rows from the back to the front, and NaN far from any sensor. None if too few are placed.

        `signed` values are fields, which are shown as positive outwards.
        """
        if len(self._rows) < 3:
            return None
        apart = np.linalg.norm(self.places[:, None] - self.places, axis=2)
        spacing = max(float(np.median(np.sort(apart, axis=1)[:, 1])), 0.05)
        axis = np.linspace(-self.reach, self.reach, _PIXELS)
        grid = np.stack(np.meshgrid(axis, axis), axis=-1)
        distances = np.linalg.norm(grid[:, :, None] - self.places, axis=3) / spacing
        weights = np.exp(-2 * np.minimum(distances, 10) ** 2)
        image = (
            weights @ (values[self._rows] * (self._signs if signed else 1)) / weights.sum(axis=2)
        )
        return np.where(distances.min(axis=2) < 1, image, np.nan)
