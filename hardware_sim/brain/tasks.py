"""The published experiments: where their sources are, what they do, and the triggers."""

from typing import Protocol

import numpy as np

from hardware_sim.basics import NANO, Array
from hardware_sim.brain.rhythms import Rhythm, band

_MOTOR = np.array([0.041, 0.007, 0.052])  # on the right, under wearable13
_AUDITORY = np.array([0.058, 0.002, 0.012])
_VISUAL = np.array([0.022, -0.058, 0.015])
_MIRROR = np.array([-1, 1, 1])
_BETA = band(15, 28)


class Task(Protocol):
    """Times are seconds since the task began."""

    @property
    def places(self) -> dict[str, Array]: ...

    def moments(self, times: Array) -> Array:
        """(sources, n), in A·m."""

    def triggers(self, times: Array) -> Array:
        """(2, n): which lines are high."""


class Finger:
    """1 s of movement and 3 s of rest. Ten such trials alternate with ten of rest alone."""

    def __init__(self, seed: int) -> None:
        self.places = {"right motor": _MOTOR}
        self._beta = Rhythm(seed, "beta", 1, _BETA)

    def moments(self, times: Array) -> Array:
        course = np.interp(times % 4, [0, 0.15, 1.0, 1.3, 1.8, 2.6], [1, 0.5, 0.5, 1.5, 1.5, 1])
        return 8 * NANO * self._beta(times) * np.where(times % 80 < 40, course, 1)

    def triggers(self, times: Array) -> Array:
        """The first line is high during a movement, the second at that time in a rest trial."""
        return (
            np.array([times % 80 < 40, times % 80 >= 40]) * (times % 4 < 1.0) * (times >= 0) * 1.0
        )


class Tones:
    """A tone every 0.5 s, and a response at 100 ms on both sides at once."""

    def __init__(self) -> None:
        self.places = {"left auditory": _AUDITORY * _MIRROR, "right auditory": _AUDITORY}

    def moments(self, times: Array) -> Array:
        since = times % 0.5
        wave = np.exp(-(((since - 0.1) / 0.02) ** 2)) - 0.4 * np.exp(
            -(((since - 0.18) / 0.035) ** 2)
        )
        return 4.5 * NANO * np.array([wave, wave])

    def triggers(self, times: Array) -> Array:
        return np.array([(times % 0.5 < 0.07) & (times >= 0), 0 * times])


class Rest:
    """Beta that waxes and wanes: together in the motor areas, apart in the visual ones."""

    def __init__(self, seed: int, coupling: float) -> None:
        self.places = {
            f"{side} {area}": place * mirror
            for area, place in (("motor", _MOTOR), ("visual", _VISUAL))
            for side, mirror in (("left", _MIRROR), ("right", 1))
        }
        self._beta = Rhythm(seed, "beta", 4, _BETA)
        self._slow = Rhythm(seed, "envelopes", 5, band(0.05, 0.6))
        self._shared = np.array([[coupling], [coupling], [0], [0]])

    def moments(self, times: Array) -> Array:
        slow = self._slow(times)
        strength = np.sqrt(self._shared) * slow[4] + np.sqrt(1 - self._shared) * slow[:4]
        return 6 * NANO * self._beta(times) * np.exp(0.5 * strength)

    def triggers(self, times: Array) -> Array:
        return np.zeros((2, len(times)))
