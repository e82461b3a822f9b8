"""A head that moves the helmet."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from hardware_sim.basics import Array, random_stream, rotation_matrices
from hardware_sim.scenario import HeadSettings

# The helmet's frame is the usual one in MEG: x right, y to the nose, z up.
HELMET_TO_ROOM = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [1.0, 0.0, 0.0]])

# Moving forward (x) and tipping the nose down (about z) make one nod. The other four movements have
# rates of their own, so that the head does not just retrace one path.
_RATES = np.array([1.0, 0.83, 0.59, 0.47, 0.71, 1.0])
_SIGNS = np.array([1.0, 1.0, 1.0, 1.0, 1.0, -1.0])


Pose = tuple[Array, Array]  # the helmet's origin (n, 3) and its axes (n, 3, 3), in the room


class Head(Protocol):
    @property
    def moves(self) -> bool: ...

    def pose(self, times: Array) -> Pose: ...


class FollowingHead:
    """Keeps its first pose until `start`, then follows a recorded path."""

    def __init__(self, path: Callable[[Array], Pose]) -> None:
        self._path = path
        self.start = np.inf

    @property
    def moves(self) -> bool:
        return bool(np.isfinite(self.start))

    def pose(self, times: Array) -> Pose:
        return self._path(np.maximum(times - self.start, 0))


class SwayingHead:
    def __init__(
        self, settings: HeadSettings, seed: int, start: float = 0.0, end: float = np.inf
    ) -> None:
        """It eases from rest at `start`, and back to rest at `end`."""
        self._start, self._end, self.frequency_hz = start, end, settings.frequency_Hz
        rng = random_stream(seed, "head")
        self._amplitude = _SIGNS * np.concatenate(
            [np.array(settings.translation_mm) / 1000, np.radians(settings.rotation_deg)]
        )
        self._omega = 2 * np.pi * settings.frequency_Hz * rng.uniform(0.9, 1.1) * _RATES
        self._phase = rng.uniform(0, 2 * np.pi, 6)
        self._phase[5] = self._phase[0]
        self._ease_s = 1 / settings.frequency_Hz
        self.moves = bool(self._amplitude.any())

    def pose(self, times: Array) -> Pose:
        inside = np.minimum(times - self._start, self._end - times)
        from_rest = np.sin(np.pi / 2 * np.clip(inside / self._ease_s, 0, 1)) ** 2
        waves = np.sin(times[:, None] * self._omega + self._phase)
        motion = from_rest[:, None] * self._amplitude * waves
        return motion[:, :3], rotation_matrices(motion[:, 3:]) @ HELMET_TO_ROOM
