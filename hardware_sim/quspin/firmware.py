"""What one electronics module does in either dialect: commands in, lines of text out."""

from abc import ABC, abstractmethod

import numpy as np

from hardware_sim.basics import PICO, Array, random_stream
from hardware_sim.lab import Lab

GAINS = {b"a": 0.9e9, b"`": 2.7e9, b"b": 8.1e9}
STREAM_LINES = [b"!8388608"] * 27  # 200 Hz, for each 7.5 Hz report
UNSETTLED_S = 0.6  # of temperature, after zeroing


class Firmware(ABC):
    def __init__(self, lab: Lab, index: int, warm_up_s: float) -> None:
        """With no `warm_up_s`, the sensor is locked already."""
        self._lab, self._index, self._onboard = lab, index, lab.sensors.onboard
        self._rng = random_stream(lab.seed, "warm-up", index)
        self._warm_up_s = warm_up_s * self._rng.uniform(0.6, 1)
        self.received = b""
        self.master = index == 0
        self.laser_broken = False
        self.reading_signs = np.ones(3)  # which way round the on-board fields are reported
        self._unsent: list[bytes] = []
        self.reboot()

    @abstractmethod
    def obey(self, command: bytes) -> None: ...

    @abstractmethod
    def advance(self, applied: Array | None) -> list[bytes]:
        """The lines sent since the last call.

        `applied` is the on-board field along X, Y and Z when a 7.5 Hz report is due, or else None.
        """

    def reboot(self) -> None:
        """As after a dip in its power."""
        self._streaming = False
        self._unsettled_until = -np.inf
        self._lab.sensors.alive[self._index] = 0
        self._lab.sensors.set_gain(self._index, GAINS[b"`"])
        self._onboard.reset(self._index)

    def forget_unsent(self) -> None:
        """What it said before anyone listened is gone."""
        self._unsent = []

    def _say(self, text: str) -> None:
        self._unsent.append(b"#" + text.encode())

    def _take_unsent(self) -> list[bytes]:
        lines, self._unsent = self._unsent, []
        return lines

    def _heater_lines(self, locked: bool) -> list[bytes]:
        return [b"~04%d" % (8388608 + (0 if locked else 90_000)), b"~053012"]

    def _field_lines(self, applied: Array) -> list[bytes]:
        x, y, z = applied * self.reading_signs / PICO + 32768
        return [b"~07%.2f" % z, b"~08%.2f" % y, b"~09%.2f" % x]
