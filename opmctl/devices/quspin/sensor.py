"""One sensor's life, as told by its serial line. No I/O: bytes and the time are handed in."""

import re
from collections import deque

from opmctl.common.sensors import SensorAction, SensorState
from opmctl.devices.quspin import lines
from opmctl.devices.quspin.lines import CoilField, Indicator, Message
from opmctl.rig.schema import Sensor

_SILENCE_S = 3.0
_SETTLE_S = 1.0  # of locked temperature, between zeroing and calibrating
_CALIBRATION_S = 15.0
# Zeroing disturbs the cell's temperature for a while; the laser has no such excuse.
_LOCKS = {
    lines.LASER_ON: ("laser light", 1.0),
    lines.TEMPERATURE_LOCK: ("temperature lock", 15.0),
    lines.LASER_LOCK: ("laser lock", 1.0),
}
_HEALTHY_FACTOR = 1.5
_HOPELESS_FACTOR = 15.0  # the firmware stops at 15.9
_FACTOR = re.compile(r"\d+\.\d+")


class Qzfm:
    def __init__(self, settings: Sensor) -> None:
        self._settings = settings
        self.state = SensorState.COLD if settings.serial_port else SensorState.MANUAL
        self.gain = self._wanted_gain = settings.gain
        self.problem: str | None = None
        self.fields: dict[str, float] = {}  # on-board fields that nobody has taken yet
        self._parser = lines.Parser()
        self._outbox: deque[bytes] = deque()
        self._locks: dict[int, bool] = {}
        self._locked_at: dict[int, float] = {}  # when each was last seen on
        self._now = self._heard_at = self._since = 0.0
        self._zeroing_wanted = False
        self._sent = False  # whether the command that this state waits on has gone
        self._asked_again = False

    @property
    def warmth(self) -> float:
        if self.state not in (SensorState.COLD, SensorState.WARMING):
            return 1.0
        return sum(self._locks.values()) / len(_LOCKS)

    def connected(self, now: float) -> None:
        """Nothing here may disturb a sensor that an earlier run left zeroed and calibrated."""
        # A start may have been asked for while there was no port, and so no news of the time.
        self._now = self._heard_at = self._since = now
        self._locks, self._parser = {}, lines.Parser()
        self._outbox = deque([lines.STREAM_OFF, lines.GAIN[self._wanted_gain]])

    def ask(self, action: SensorAction) -> None:
        if action == SensorAction.START:
            if self.state in (SensorState.COLD, SensorState.FAILED):
                self.problem, self._heard_at = None, self._now
                self._outbox.append(lines.GAIN[self._wanted_gain])  # it may have been rebooted
                self._locks = {}
                self._enter(SensorState.WARMING)
        elif action == SensorAction.CALIBRATE:
            if self.state == SensorState.READY:
                self._enter(SensorState.CALIBRATING)
        elif self.state != SensorState.MANUAL:
            self._zeroing_wanted = action == SensorAction.START_ZEROING
            if self.state in (SensorState.READY, SensorState.ZEROING, SensorState.CALIBRATING):
                self._set_zeroing()

    def set_gain(self, gain: float) -> None:
        self._wanted_gain = gain
        if self.state == SensorState.MANUAL:
            self.gain = gain  # the operator has set it, and is telling us
        else:
            self._outbox.append(lines.GAIN[gain])

    def fail(self, problem: str) -> None:
        """It stays failed until it is started again: whatever went wrong has cost it its zero."""
        if self.state != SensorState.FAILED:
            self.state, self.problem = SensorState.FAILED, problem

    def advance(self, data: bytes, now: float) -> bytes:
        """Take what has arrived, and return the next command to send, if there is one."""
        self._now = now
        for line in self._parser.feed(data):
            self._heard_at = now
            if isinstance(line, Indicator) and line.number in _LOCKS:
                self._locks[line.number] = line.on
            elif isinstance(line, CoilField) and self.state == SensorState.ZEROING:
                if not self._outbox:
                    self.fields[line.axis] = line.tesla
            elif isinstance(line, Message) and self.state == SensorState.CALIBRATING and self._sent:
                self._take_calibration(line.text)
        self._locked_at |= {lock: now for lock, on in self._locks.items() if on}
        if now - self._heard_at > _SILENCE_S:
            self.fail(f"says nothing on {self._settings.serial_port}. Check its power and cable.")
        elif self.state in (SensorState.COLD, SensorState.WARMING):
            self._warm()
        elif self.state != SensorState.FAILED:
            self._watch()
        command = self._outbox.popleft() if self._outbox else b""
        self.gain = next((gain for gain, key in lines.GAIN.items() if key == command), self.gain)
        return command

    def _enter(self, state: SensorState) -> None:
        self.state, self._since, self._sent = state, self._now, False
        self._asked_again = False

    def _warm(self) -> None:
        missing = [lock for lock in _LOCKS if not self._locks.get(lock)]
        if not missing:
            self._enter(SensorState.READY)
            if self._zeroing_wanted:
                self._set_zeroing()
        elif self.state == SensorState.WARMING:
            # Not before every lock is heard: it would throw a running sensor back to the start.
            if not self._sent and len(self._locks) == len(_LOCKS):
                self._outbox.append(lines.AUTO_START)
                self._sent = True
            if self._now - self._since > self._settings.warm_up_s:
                causes = [lines.LASER_ON] if lines.LASER_ON in missing else missing
                what = " or ".join(_LOCKS[lock][0] for lock in causes)
                self.fail(f"has no {what} after {self._settings.warm_up_s:g} s. Restart it.")

    def _set_zeroing(self) -> None:
        if not self._zeroing_wanted:
            self._outbox.append(lines.ZERO_OFF)
            self._enter(SensorState.READY)
        elif self.state != SensorState.ZEROING:
            # A change of axis mode voids the calibration, so it is made only when zeroing does too.
            mode = lines.AXIS_MODE.get("".join(self._settings.axes), lines.DUAL_AXIS_MODE)
            self._outbox.extend([mode, lines.ZERO_THREE_AXES, lines.ZERO_ON])
            self.problem = None
            self._enter(SensorState.ZEROING)

    def _watch(self) -> None:
        for lock, (name, grace) in _LOCKS.items():
            if self._now - self._locked_at[lock] > grace:
                return self.fail(f'has lost its {name}. Run "opmctl sensors start", then zero it.')
        if self.state != SensorState.CALIBRATING:
            return
        if self._sent:
            if self._now - self._since > _CALIBRATION_S and not self._asked_again:
                # The one line that carried the result may have been garbled.
                self._enter(SensorState.CALIBRATING)
                self._asked_again = True
            elif self._now - self._since > _CALIBRATION_S:
                self.problem = "gave no calibration result, so its scale is in doubt."
                self._enter(SensorState.READY)
        elif not self._locks[lines.TEMPERATURE_LOCK]:
            self._since = self._now
        elif self._now - self._since > _SETTLE_S:
            self._outbox.append(lines.CALIBRATE)
            self._since, self._sent = self._now, True

    def _take_calibration(self, text: str) -> None:
        """QuSpin does not document the wording, so any message with a decimal number will do."""
        if factors := [float(number) for number in _FACTOR.findall(text)]:
            self._enter(SensorState.READY)
            result = (
                f"calibrated with a factor of {max(factors):g}; above {_HEALTHY_FACTOR} is poor."
            )
            if max(factors) > _HOPELESS_FACTOR:
                self.fail(f"{result} It cannot see the field.")
            elif max(factors) > _HEALTHY_FACTOR:
                self.problem = f"{result} Zero it again with the head still."
