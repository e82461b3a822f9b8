"""The person in the helmet: a task's sources, background activity, and a heartbeat."""

import numpy as np

from hardware_sim.basics import NANO, Array, random_stream, rotation_matrices
from hardware_sim.brain.dipoles import current_dipole_fields, magnetic_dipole_field
from hardware_sim.brain.rhythms import Rhythm
from hardware_sim.brain.tasks import Finger, Rest, Task, Tones
from hardware_sim.scenario import BrainSettings

_N_BACKGROUND = 60
_BACKGROUND = 3 * NANO  # A·m rms each, which gives about 20 fT/√Hz at 20 Hz on the scalp
# The heart keeps its place beneath the head: the neck does not bend, as far as it is concerned.
_HEART = np.array([-0.02, 0.04, -0.3])
_HEART_MOMENT = np.array([2e-7, 1e-7, 3e-7])  # A·m²: about 2 pT at the head
_BEAT_S = 0.87


class Subject:
    def __init__(self, settings: BrainSettings, positions: Array, axes: Array, seed: int) -> None:
        """`positions` (sensors, 3) and `axes` (sensors, 3, 3) are the worn ones', in the helmet."""
        self.task: Task = (
            Finger(seed)
            if settings.task == "finger"
            else Tones()
            if settings.task == "tones"
            else Rest(seed, settings.coupling)
        )
        self.start = 0.0  # when the task begins
        self._offset = np.array(settings.offset_mm) / 1000
        self._turn = rotation_matrices(np.radians(settings.turn_deg))
        # From here on, all is in the head's own frame.
        positions, axes = (positions - self._offset) @ self._turn, axes @ self._turn
        rng = random_stream(seed, "background")
        scattered = rng.normal(size=(_N_BACKGROUND, 3))
        scattered[:, 2] = np.abs(scattered[:, 2])
        scattered *= rng.uniform(0.04, 0.07, (_N_BACKGROUND, 1)) / np.linalg.norm(
            scattered, axis=1, keepdims=True
        )
        places = np.array([*self.task.places.values(), *scattered])
        # Only the part of a dipole that is tangential to the sphere makes a field.
        leanings = np.vstack(
            [np.tile([0, 1.0, 0.3], (len(self.task.places), 1)), rng.normal(size=scattered.shape)]
        )
        moments = np.cross(np.cross(places, leanings), places)
        moments /= np.linalg.norm(moments, axis=1, keepdims=True)
        heart = magnetic_dipole_field(positions, _HEART, _HEART_MOMENT)[..., None]
        self._lead = axes @ np.concatenate(
            [current_dipole_fields(positions, places, moments), heart], axis=2
        )
        self._background = Rhythm(seed, "background", _N_BACKGROUND, _brain_spectrum)

    def in_helmet(self, points: Array) -> Array:
        """From the head's frame, in which the task's places are."""
        return points @ self._turn.T + self._offset

    def fields(self, times: Array) -> Array:
        """(worn sensors, 3, n), along their axes."""
        beat = (times + 0.05 * np.sin(0.25 * 2 * np.pi * times)) % _BEAT_S
        heart = np.exp(-(((beat - 0.1) / 0.015) ** 2)) + 0.25 * np.exp(
            -(((beat - 0.38) / 0.06) ** 2)
        )
        sources = [
            self.task.moments(times - self.start),
            _BACKGROUND * self._background(times),
            heart,
        ]
        return self._lead @ np.vstack(sources)


def _brain_spectrum(hertz: Array) -> Array:
    return (
        (1 + np.exp(-(((hertz - 10) / 1.5) ** 2)))
        / np.sqrt(np.maximum(hertz, 1))
        / (1 + (hertz / 60) ** 4)
    )
