"""A sensor as QuSpin's 2017 command list reads: every indicator in every report, and no pauses.

The list gives neither the wording of messages nor how long things take. Those are invented here,
and no setting is confirmed.
"""

import numpy as np

from hardware_sim.basics import Array
from hardware_sim.lab import Lab
from hardware_sim.quspin.firmware import GAINS, STREAM_LINES, UNSETTLED_S, Firmware

_AXES = {b"C": (0, 0, 1), b"F": (0, 1, 0), b"B": (0, 1, 1)}


class TalkativeFirmware(Firmware):
    def __init__(self, lab: Lab, index: int, warm_up_s: float) -> None:
        super().__init__(lab, index, warm_up_s)
        if warm_up_s == 0:
            self._started_at = -np.inf

    def obey(self, command: bytes) -> None:
        self.received += command
        onboard, me = self._onboard, [self._index]
        if command == b">":
            onboard.reset(self._index)
            self._started_at = self._lab.time
            self._say("Auto start")
        elif command == b"D" and all(self._locks()):
            onboard.void_calibration(self._index)
            onboard.set_zeroing(me, True)
        elif command == b"E" and onboard.zeroing[self._index]:
            onboard.set_zeroing(me, False)
            self._unsettled_until = self._lab.time + UNSETTLED_S
            self._say("Field zero off after 1.5 s or more")
        elif command == b"9" and all(self._locks()):
            onboard.calibrate(me)
            self._calibrating = True
        elif command in GAINS:
            self._lab.sensors.set_gain(self._index, GAINS[command])
        elif command in _AXES and self._lab.equipment.sensors[self._index].generation < 3:
            onboard.void_calibration(self._index)
            self._axes = _AXES[command]
        elif command in (b"7", b"8"):
            self._streaming = command == b"7"
        elif command == b"e":
            self.reboot()

    def advance(self, applied: Array | None) -> list[bytes]:
        if applied is None:
            return []
        onboard = self._onboard
        laser, temperature, laser_lock = self._locks()
        self._lab.sensors.alive[self._index] = np.multiply(self._axes, laser_lock)
        if not laser_lock:
            onboard.set_zeroing([self._index], False)
        if self._calibrating and not onboard.calibrating[self._index]:
            self._calibrating = False
            self._say(f"Calibration factor: {onboard.calibration_factor[self._index]:.2f}")
        lines = self._take_unsent()
        if self._streaming:
            return lines + STREAM_LINES
        lights = laser, temperature, laser_lock, onboard.zeroing[self._index], self.master
        lines += [b"|%d%d" % (number, int(on)) for number, on in enumerate(lights, start=1)]
        return lines + self._heater_lines(temperature) + self._field_lines(applied)

    def reboot(self) -> None:
        super().reboot()
        self._started_at = np.inf
        self._calibrating = False
        triaxial = self._lab.equipment.sensors[self._index].generation == 3
        self._axes = (1, 1, 1) if triaxial else _AXES[b"C"]
        self._say("Booting, firmware 1.21")

    def _locks(self) -> tuple[bool, bool, bool]:
        running = self._lab.time - self._started_at
        settled = running > 0.7 * self._warm_up_s and self._lab.time > self._unsettled_until
        return running > 0, settled, running > self._warm_up_s and not self.laser_broken
