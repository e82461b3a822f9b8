"""The room's own field: a remnant, drift, disturbances and mains."""

import numpy as np

from hardware_sim.basics import NANO, PICO, Array, random_stream
from hardware_sim.disturbances import Interference, Steps
from hardware_sim.drift import TERM_WEIGHTS, Drift
from hardware_sim.fields import linear_patterns, second_order_patterns
from hardware_sim.scenario import Scenario

_CAMERAS_HZ = (83.0, 120.0)
_HARMONICS = np.arange(1, 6)


class Room:
    """The field is a sum of fixed patterns in space, each with its own time course."""

    def __init__(self, scenario: Scenario, mains_hz: float, seed: int) -> None:
        room = scenario.room
        rng = random_stream(seed, "room")
        others = rng.normal(size=3) * room.other_gradients_sd_nT_per_m
        self._linear = NANO * np.array(
            [*room.field_nT, room.dbx_dz_nT_per_m, room.dbz_dz_nT_per_m, *others]
        )
        self._second = NANO * rng.normal(size=7) * room.second_order_sd_nT_per_m2
        self._drift = Drift(scenario.drift, seed)
        self.disturbance = np.zeros(len(TERM_WEIGHTS))  # of each linear term, such as a door
        self.steps = [Steps(kind, seed, number) for number, kind in enumerate(scenario.steps)]
        lines = scenario.interference
        self.interference = Interference(lines, mains_hz, seed) if lines else None
        mains_hz = self.interference.mains_hz if self.interference else mains_hz

        self._mains_pattern = rng.normal(size=len(TERM_WEIGHTS)) * TERM_WEIGHTS
        self._mains_pattern /= np.linalg.norm(self._mains_pattern[:3])
        self._mains_omega = 2 * np.pi * mains_hz * _HARMONICS
        self._mains_phase = rng.uniform(0, 2 * np.pi, len(_HARMONICS))
        shape = 1.0 / _HARMONICS**2
        self._mains_amplitude = room.mains_rms_pT * PICO * shape / np.sqrt(shape @ shape / 2)
        self._cameras = room.cameras_rms_pT * PICO

    def patterns(self, points: Array) -> Array:
        """(..., 3) -> (..., 3, 10): the remnant, eight drifting terms, mains."""
        linear = linear_patterns(points)
        remnant = linear @ self._linear + second_order_patterns(points) @ self._second
        mains = linear @ self._mains_pattern
        return np.concatenate([remnant[..., None], linear, mains[..., None]], axis=-1)

    def courses(self, times: Array) -> Array:
        """(n,) rising seconds -> (10, n), the amount of each pattern."""
        return self.slow_courses(times) + self.line_courses(times)

    def slow_courses(self, times: Array) -> Array:
        """The same, without mains and vibration."""
        courses = np.zeros((2 + len(TERM_WEIGHTS), len(times)))
        courses[0] = 1
        # Drift is below 0.1 Hz, so a 20 ms grid loses nothing and saves most of the sines.
        grid = np.arange(times[0] // 0.02, times[-1] // 0.02 + 2) * 0.02
        for row, values in enumerate((self._drift(grid) + self.disturbance).T, start=1):
            courses[row] = np.interp(times, grid, values)
        for steps in self.steps:
            courses[1:-1] += steps(times)
        return courses

    def line_courses(self, times: Array) -> Array:
        """Mains and vibration alone."""
        courses = np.zeros((2 + len(TERM_WEIGHTS), len(times)))
        if self.interference:
            courses[1:-1] = self.interference(times)
        phases = self._mains_omega[:, None] * times + self._mains_phase[:, None]
        courses[-1] = self._mains_amplitude @ np.sin(phases)
        if self._cameras:  # they share the mains' pattern in space
            courses[-1] += self._cameras * np.sin(2 * np.pi * np.outer(_CAMERAS_HZ, times)).sum(
                axis=0
            )
        return courses

    def slow_field(self, points: Array, time: float) -> Array:
        """(n, 3) -> (n, 3): the field at one moment, mains and vibration left out."""
        return self.patterns(points) @ self.slow_courses(np.array([time]))[:, 0]
