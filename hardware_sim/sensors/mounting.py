"""Where each sensor really is and points, as opposed to what its owner wrote down."""

from collections.abc import Sequence

import numpy as np

from hardware_sim.basics import Array, random_stream
from hardware_sim.equipment import SensorSpec
from hardware_sim.head import Head
from hardware_sim.scenario import SensorSettings

AXES = "XYZ"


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

    def fixed(self) -> tuple[Array, Array]:
        """Positions (sensors, 3) and axes (sensors, 3 axes, 3) of those not worn."""
        return self._positions[~self.worn], self._axes[~self.worn]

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
