"""The pose of a rigid body over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from opmctl.aliases import Array, Mask

_LONGEST_BRIDGE_S = 0.1


@dataclass(frozen=True, eq=False)
class Motion:
    """Only the frames in which it was tracked."""

    times: Array
    positions: Array  # (frames, 3), m
    rotations: Array  # (frames, 3, 3), from the body's axes to the tracker's
    start_in_take: float = 0.0  # s: an export may begin after its capture did

    def at(self, times: Array) -> tuple[Array, Array]:
        """Positions and rotations, carried smoothly across gaps and held beyond the ends."""
        times = np.clip(times, self.times[0], self.times[-1])
        first = max(int(np.searchsorted(self.times, times.min())) - 1, 0)
        near = slice(first, max(int(np.searchsorted(self.times, times.max())) + 1, first + 2))
        known = self.times[near]
        positions = np.column_stack([np.interp(times, known, p) for p in self.positions[near].T])
        return positions, Slerp(known, Rotation.from_matrix(self.rotations[near]))(
            times
        ).as_matrix()

    def tracked(self, times: Array) -> Mask:
        """Where `at` is a measurement, not a guess."""
        after = np.clip(np.searchsorted(self.times, times), 1, len(self.times) - 1)
        inside = (times >= self.times[0]) & (times <= self.times[-1])
        return inside & (self.times[after] - self.times[after - 1] < _LONGEST_BRIDGE_S)


class _Pose(Protocol):
    @property
    def sample(self) -> int: ...
    @property
    def position(self) -> Sequence[float]: ...
    @property
    def quaternion(self) -> Sequence[float]: ...


def motion_of(poses: Sequence[_Pose], sfreq: float) -> Motion:
    """Its time 0 is sample 0."""
    rotations = Rotation.from_quat([pose.quaternion for pose in poses]).as_matrix()
    times = np.array([pose.sample for pose in poses]) / sfreq
    return Motion(times, np.array([pose.position for pose in poses]), rotations)
