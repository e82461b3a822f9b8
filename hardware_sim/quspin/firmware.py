"""One electronics module: commands in, lines of text out."""

import numpy as np

from hardware_sim.basics import PICO, Array, random_stream
from hardware_sim.lab import Lab

_GAINS = {b"a": 0.9e9, b"`": 2.7e9, b"b": 8.1e9}
_AXES = {b"C": (0, 0, 1), b"F": (0, 1, 0), b"B": (0, 1, 1)}
_STREAM_LINES = 27  # 200 Hz, for each 7.5 Hz report
_UNSETTLED_S = 0.6  # of temperature, after zeroing


class Firmware:
    def __init__(self, lab: Lab, index: int, warm_up_s: float) -> None:
        self._lab, self._index = lab, index
        self._warm_up_s = warm_up_s * random_stream(lab.seed, "warm-up", index).uniform(0.6, 1)
        self.received = b""
        self._messages: list[bytes] = []
        self.laser_broken = False
        self.reading_signs = np.ones(3)  # which way round the on-board fields are reported
        self._reboot()
        if warm_up_s == 0:
            self._started_at = -np.inf

    def obey(self, command: bytes) -> None:
        self.received += command
        onboard, me = self._lab.sensors.onboard, [self._index]
        if command == b">":
            onboard.reset(self._index)
            self._started_at = self._lab.time
            self._say("Auto start")
        elif command == b"D" and all(self._locks()):
            onboard.void_calibration(self._index)
            onboard.set_zeroing(me, True)
        elif command == b"E" and onboard.zeroing[self._index]:
            onboard.set_zeroing(me, False)
            self._unsettled_until = self._lab.time + _UNSETTLED_S
            self._say("Field zero off after 1.5 s or more")
        elif command == b"9" and all(self._locks()):
            onboard.calibrate(me)
            self._calibrating = True
        elif command in _GAINS:
            self._lab.sensors.set_gain(self._index, _GAINS[command])
        elif command in _AXES and self._lab.equipment.sensors[self._index].generation < 3:
            onboard.void_calibration(self._index)
            self._axes = _AXES[command]
        elif command in (b"7", b"8"):
            self._streaming = command == b"7"
        elif command == b"e":
            self._reboot()

    def report(self, applied: Array) -> list[bytes]:
        """The lines of one 7.5 Hz report. `applied` is the on-board field along X, Y and Z."""
        onboard = self._lab.sensors.onboard
        laser, temperature, laser_lock = self._locks()
        self._lab.sensors.alive[self._index] = np.multiply(self._axes, laser_lock)
        if not laser_lock:
            onboard.set_zeroing([self._index], False)
        if self._calibrating and not onboard.calibrating[self._index]:
            self._calibrating = False
            self._say(f"Calibration factor: {onboard.calibration_factor[self._index]:.2f}")
        lines, self._messages = self._messages, []
        if self._streaming:
            return lines + [b"!8388608"] * _STREAM_LINES
        lights = laser, temperature, laser_lock, onboard.zeroing[self._index], self._index == 0
        lines += [b"|%d%d" % (number, int(on)) for number, on in enumerate(lights, start=1)]
        lines += [b"~04%d" % (8388608 + (0 if temperature else 90_000)), b"~053012"]
        x, y, z = applied * self.reading_signs / PICO + 32768
        return [*lines, b"~07%.2f" % z, b"~08%.2f" % y, b"~09%.2f" % x]

    def _locks(self) -> tuple[bool, bool, bool]:
        running = self._lab.time - self._started_at
        settled = running > 0.7 * self._warm_up_s and self._lab.time > self._unsettled_until
        return running > 0, settled, running > self._warm_up_s and not self.laser_broken

    def _reboot(self) -> None:
        self._started_at, self._unsettled_until = np.inf, -np.inf
        self._streaming = self._calibrating = False
        triaxial = self._lab.equipment.sensors[self._index].generation == 3
        self._axes = (1, 1, 1) if triaxial else _AXES[b"C"]
        self._messages = [b"#Booting, firmware 1.21"]
        self._lab.sensors.alive[self._index] = 0
        self._lab.sensors.set_gain(self._index, _GAINS[b"`"])
        self._lab.sensors.onboard.reset(self._index)

    def _say(self, text: str) -> None:
        self._messages.append(b"#" + text.encode())
