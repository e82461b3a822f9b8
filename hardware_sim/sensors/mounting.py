"""Where each sensor really is and points, as opposed to what its owner wrote down."""

from collections.abc import Sequence

import numpy as np

from hardware_sim.basics import Array, random_stream
from hardware_sim.equipment import SensorSpec
from hardware_sim.head import Head
from hardware_sim.scenario import SensorSettings

AXES = "XYZ"
_TOUCHING = 0.016  # m between centres


class Mounting:
    """Each cell has three axes, whether or not all three are wired."""

    def __init__(
        self, specs: Sequence[SensorSpec], settings: SensorSettings, head: Head, seed: int
    ) -> None:
        self.head = head
        self.worn = np.array([spec.worn for spec in specs])
        self._positions = np.array([spec.position for spec in specs], dtype=float)
        self._axes = np.array([_complete_axes(spec) for spec in specs])
        for index, spec in enumerate(specs):
            rng = random_stream(seed, "mounting", spec.name)
            self._axes[index] += rng.normal(size=(3, 3)) * np.radians(settings.direction_sd_deg)
            if not spec.worn:
                self._positions[index] += (
                    rng.normal(size=3) * settings.reference_position_sd_mm / 1000
                )
        self._axes /= np.linalg.norm(self._axes, axis=2, keepdims=True)
        for group in (self.worn, ~self.worn):
            self._axes[group] += _crosstalk(
                self._positions[group], self._axes[group], settings.crosstalk_percent / 100
            )

    def fixed(self) -> tuple[Array, Array]:
        """Positions (sensors, 3) and axes (sensors, 3 axes, 3) of those not worn."""
        return self._positions[~self.worn], self._axes[~self.worn]

    def in_helmet(self) -> tuple[Array, Array]:
        """The same for those worn, in the helmet's frame."""
        return self._positions[self.worn], self._axes[self.worn]

    def on_head(self, times: Array) -> tuple[Array, Array]:
        """The same for those worn, in the room's frame, with a leading axis for time."""
        origins, rotations = self.head.pose(times)
        to_room = rotations.transpose(0, 2, 1)
        positions = self._positions[self.worn] @ to_room + origins[:, None]
        return positions, self._axes[self.worn] @ to_room[:, None]


def _complete_axes(spec: SensorSpec) -> Array:
    axes = {AXES.index(label): np.array(v) / np.linalg.norm(v) for label, v in spec.axes.items()}
    if len(axes) == 1:
        ((known, direction),) = axes.items()
        across = np.cross(direction, np.eye(3)[np.argmin(np.abs(direction))])
        axes[(known + 1) % 3] = across / np.linalg.norm(across)
    for missing in set(range(3)) - set(axes):
        axes[missing] = np.cross(axes[(missing + 1) % 3], axes[(missing + 2) % 3])
    return np.array([axes[index] for index in range(3)])


def _crosstalk(positions: Array, axes: Array, most: float) -> Array:
    """A sensor reads along its modulation field, and its neighbours' coils add to that field.

    Each neighbour is a dipole, so the effect is a change of gain and direction that falls with the
    cube of the distance. It is `most` beside one sensor that is touching, and never more.
    """
    offsets = positions[:, None] - positions
    distances = np.linalg.norm(offsets, axis=2, keepdims=True)
    units = offsets / np.maximum(distances, 1e-9)
    shares = np.where(
        distances > 1e-6, most * (_TOUCHING / np.maximum(distances, _TOUCHING)) ** 3, 0
    )
    along = np.einsum("ijk,jak->ija", units, axes)
    added = (
        np.einsum("ij,ijak->iak", shares[..., 0], 3 * along[..., None] * units[:, :, None] - axes)
        / 2
    )
    return added * np.minimum(
        1, most / np.maximum(np.linalg.norm(added, axis=2, keepdims=True), 1e-12)
    )
