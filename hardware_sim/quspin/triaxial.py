"""A sensor as the image of triaxial firmware 2.20 reads: its silences, and what it drops.

The image was read, not run. It does not settle how its longer messages end, how long heating takes
or how many rounds a calibration has, so those are invented here.
"""

from collections import deque
from collections.abc import Iterator, Sequence

from hardware_sim.basics import Array
from hardware_sim.lab import Lab
from hardware_sim.quspin.firmware import GAINS, STREAM_LINES, UNSETTLED_S, Firmware
from hardware_sim.sensors.onboard import CALIBRATION_S

_COMMAND_S = 0.3
_LIGHT_CHECK_S = 3.1
_AFTER_LIGHT_CHECK_S = 3.0
_HEATING_LINE_S = 1.0
_LONGEST_ROUND_S = 3.75
_GAINS = {**GAINS, b"\x1e": 0.27e9}
_GAIN_NAMES = {b"a": "0.33", b"`": "1", b"b": "3", b"\x1e": "0.1"}


class TriaxialFirmware(Firmware):
    def __init__(self, lab: Lab, index: int, warm_up_s: float) -> None:
        self.dark = False  # no light reaches its photodiodes
        self._commands: deque[bytes] = deque()
        self._routine: Iterator[None] | None = None  # auto start or calibration
        self._paused_until = 0.0
        self._locked = self._report_due = False
        super().__init__(lab, index, warm_up_s)
        if warm_up_s == 0:
            self._lock()

    def obey(self, command: bytes) -> None:
        self.received += command
        self._commands.append(command)
        self._take_commands()

    def advance(self, applied: Array | None) -> list[bytes]:
        self._report_due = applied is not None
        if self._locked and self.laser_broken:
            self.trip("Laser Unlocked, needs reAuto")
        if self._routine and next(self._routine, True):
            self._routine = None
        self._take_commands()
        lines = self._take_unsent()
        if applied is None or self._routine or self._lab.time < self._paused_until:
            return lines
        return lines + (STREAM_LINES if self._streaming else self._report(applied))

    def reboot(self) -> None:
        super().reboot()
        self._commands.clear()
        self._routine, self._locked = None, False
        self._unsent += [b"|10", b"|30"]

    def trip(self, fault: str) -> None:
        """Lose the lock, with this message."""
        self._say(fault)
        self._unsent += [b"|10", b"|30"]
        self._locked = False
        self._lab.sensors.alive[self._index] = 0
        self._onboard.set_zeroing([self._index], False)

    def _report(self, applied: Array) -> list[bytes]:
        settled = self._locked and self._lab.time > self._unsettled_until
        zeroing = bool(self._onboard.zeroing[self._index])
        lines = self._heater_lines(settled) + (self._field_lines(applied) if zeroing else [])
        lines += [b"|11", b"|31"] * self._locked  # and otherwise nothing of either
        return [*lines, b"|2%d" % settled, b"|4%d" % zeroing, b"|5%d" % (not self.master)]

    def _take_commands(self) -> None:
        while self._commands and (self._routine or self._lab.time >= self._paused_until):
            command = self._commands.popleft()
            if command == b"e":
                self.reboot()
            elif not self._routine:
                self._paused_until = self._lab.time + _COMMAND_S
                self._carry_out(command)

    def _carry_out(self, command: bytes) -> None:
        onboard, me = self._onboard, [self._index]
        if command == b">" and not self._locked:
            self._routine = self._auto_start()
        elif command in (b"D", b"9") and not self._locked:
            self._say("Laser Not Locked")
        elif command == b"D":
            onboard.reset(self._index)
            onboard.set_zeroing(me, True)
            self._say("Release Field Zero when stable")
        elif command == b"E":
            if onboard.zeroing[self._index]:
                self._unsettled_until = self._lab.time + UNSETTLED_S
            onboard.set_zeroing(me, False)
            self._say("Exit Field Zero mode")
        elif command == b"9":
            self._routine = self._calibrate()
        elif command in _GAINS:
            self._lab.sensors.set_gain(self._index, _GAINS[command])
            self._say(f"Output Gain {_GAIN_NAMES[command]}")
        elif command in (b"7", b"8"):
            self._streaming = command == b"7"
        elif command in (b"q", b"r"):
            self.master = command == b"q"

    def _auto_start(self) -> Iterator[None]:
        self._onboard.reset(self._index)
        self._say("Auto Starting")
        self._say("Light Check")
        yield from self._pass(_LIGHT_CHECK_S + self._rng.uniform(0, 0.5), STREAM_LINES)
        if self.dark:
            self._say("No light detected on PD1")
            return self._say("Auto start failed light check")
        self._say("Light check complete, 3.52 V")
        yield from self._pass(_AFTER_LIGHT_CHECK_S)
        warm_at = self._lab.time + self._warm_up_s
        while (left := warm_at - self._lab.time) > 0:
            self._say(f"Heating: {left / self._warm_up_s:.2f}")
            yield from self._pass(min(_HEATING_LINE_S, left))
        self._say("Locks On")
        if self.laser_broken:
            return self._say("Auto start failed to lock")
        self._lock()
        self._say("Auto start complete [1.02]")

    def _calibrate(self) -> Iterator[None]:
        self._say("Running Ortho...")
        for number in range(int(self._rng.integers(2, 5))):
            self._say(f"Ortho[{number}]")
            yield from self._pass(min(self._rng.uniform(2.5, 4.5), _LONGEST_ROUND_S))
        self._onboard.calibrate([self._index])
        yield from self._pass(CALIBRATION_S + 0.05)
        factor = self._onboard.calibration_factor[self._index]
        self._say(
            f"Calib X:{factor:.2f},Y:{factor:.2f},Z:{factor:.2f}, (XY)-0.05,(XZ)0.01,(YZ)0.02"
        )

    def _pass(self, seconds: float, lines: Sequence[bytes] = ()) -> Iterator[None]:
        """Say nothing for so long, but for `lines` in place of each report."""
        end = self._lab.time + seconds
        while self._lab.time < end:
            if self._report_due:
                self._unsent += lines
            yield

    def _lock(self) -> None:
        self._locked = True
        self._lab.sensors.alive[self._index] = 1
