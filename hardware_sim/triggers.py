"""Pulses from a stimulus computer."""

import numpy as np

from hardware_sim.basics import Array, random_stream
from hardware_sim.scenario import TriggerSettings

HIGH_V = 5.0
EDGE = (0.6, 0.35, 0.05)  # the share of a change that comes in its first sample, and in the next


class Triggers:
    """Line k pulses once every k intervals."""

    def __init__(self, n_lines: int, settings: TriggerSettings, seed: int) -> None:
        self._periods = settings.interval_s * np.arange(1, n_lines + 1)[:, None]
        self._width = settings.width_s
        self._starts = self._periods * random_stream(seed, "triggers").uniform(
            0.1, 0.9, (n_lines, 1)
        )

    def volts(self, times: Array) -> Array:
        """(n,) seconds -> (lines, n)."""
        return np.where((times - self._starts) % self._periods < self._width, HIGH_V, 0.0)
