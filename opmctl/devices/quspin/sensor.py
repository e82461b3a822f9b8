"""One sensor's life, as told by its serial line. No I/O: bytes and the time are handed in.

Firmware drops commands while it is busy, so none is queued. Each turn compares what is wanted with
what the sensor has confirmed, and sends the one command that is needed next.
"""

import math
from collections import deque

from opmctl.devices.quspin import lines, messages
from opmctl.devices.quspin.analogue import GAINS
from opmctl.devices.quspin.lines import CoilField, Message
from opmctl.devices.quspin.status import Status
from opmctl.messages.sensors import SensorAction, SensorState
from opmctl.rig.schema import Sensor

UNCALIBRATED = "not zeroed and calibrated"

_SILENCE_S = 3.0
_BUSY_SILENCE_S = 20.0
LONGEST_PAUSE_S = 5.0  # a round of calibration, which may be under way when the port is opened
_LONGEST_CALIBRATION_S = 60.0
_IN_FLIGHT_S = 0.1  # a report that comes sooner after a command may have left before it
_ANSWER_S = 0.6  # a command stops the report for 0.3 s
_SETTLE_S = 1.0  # of locked temperature, between zeroing and calibrating
# Zeroing disturbs the cell's temperature for a while; the laser has no such excuse.
_LOCKS = {
    lines.LASER_ON: ("laser light", 1.0),
    lines.TEMPERATURE_LOCK: ("temperature lock", 15.0),
    lines.LASER_LOCK: ("laser lock", 1.0),
}
_HEALTHY_FACTOR = 1.5
_HOPELESS_FACTOR = 15.0  # the firmware stops at 15.9
_RESTART = 'Run "opmctl sensors start", then "opmctl zero".'
_STARTING = (SensorState.COLD, SensorState.WARMING)
_RUNNING = (SensorState.READY, SensorState.ZEROING, SensorState.CALIBRATING)


class Qzfm:
    def __init__(self, settings: Sensor) -> None:
        self._settings = settings
        self.state = SensorState.COLD if settings.serial_port else SensorState.MANUAL
        self.gain = self._wanted_gain = settings.gain
        self.problem: str | None = None
        self.fields: dict[str, float] = {}  # on-board fields that nobody has taken yet
        self.remarks: list[str] = []  # likewise, what the operator should hear once
        self.unconfirmed: set[str] = set()  # the settings that this firmware never confirms
        self._zeroing_wanted = False
        self._uncalibrated = False  # one that is found running is taken as an earlier run left it
        self._confirms = False
        self.connected(0.0)

    @property
    def warmth(self) -> float:
        if self.state not in _STARTING:
            return 1.0
        locks = sum(bool(self.status.light(lock)) for lock in _LOCKS)
        return max(locks / len(_LOCKS), self._auto_start_share)

    @property
    def pending(self) -> bool:
        return self.state in _RUNNING and self._zeroing_command() is not None

    @property
    def unreliable(self) -> str | None:
        if self._uncalibrated:
            return UNCALIBRATED
        if self._tries > 1 and not self._gain_settled and not self._gain_on_trust:
            return "gain not confirmed"
        if self.state in _RUNNING and self.status.light(lines.LASER_LOCK) is False:
            return "laser not locked"
        return None

    def connected(self, now: float) -> None:
        """Nothing that follows disturbs a sensor that an earlier run left zeroed and calibrated."""
        # A start may have been asked for while there was no port, and so no news of the time.
        self._now = self._since = now
        self.status = Status(now)
        self._start_afresh()

    def ask(self, action: SensorAction) -> None:
        if action == SensorAction.START:
            if self.state == SensorState.FAILED:
                self.connected(self._now)  # it may have been rebooted
            if self.state in (SensorState.COLD, SensorState.FAILED):
                self.problem = None
                self._enter(SensorState.WARMING)
        elif action == SensorAction.CALIBRATE:
            if self.state == SensorState.READY:
                self._enter(SensorState.CALIBRATING)
                self._settling_since, self._tries = self._now, 0
        elif self.state != SensorState.MANUAL:
            self._zeroing_wanted = action == SensorAction.START_ZEROING
            if self.state in _RUNNING:
                self._enter_running()

    def set_gain(self, gain: float) -> None:
        self._wanted_gain = gain
        if self.state == SensorState.MANUAL:
            self.gain = gain  # the operator has set it, and is telling us
        self._gain_settled = False

    def fail(self, problem: str) -> None:
        """It stays failed until it is started again: whatever went wrong has cost it its zero."""
        if self.state != SensorState.FAILED:
            self.state, self.problem, self._uncalibrated = SensorState.FAILED, problem, True

    def advance(self, data: bytes, now: float) -> bytes:
        """Take what has arrived, and return the command to send now, if there is one."""
        self._now = now
        for line in self.status.feed(data, now):
            if isinstance(line, Message):
                self._take_message(line.text)
            elif isinstance(line, CoilField) and self._zeroing_wanted and self._zeroing:
                self.fields[line.axis] = line.tesla
        self._locked_at |= {lock: now for lock in _LOCKS if self.status.light(lock)}
        self._uncalibrated |= self._zeroing
        self._watch_line()
        if self.state in _STARTING:
            self._warm()
        elif self.state in _RUNNING:
            self._watch_locks()
        return b"" if self.state == SensorState.FAILED else self._next_command()

    def _start_afresh(self) -> None:
        self._locked_at: dict[int, float] = {}  # when each was last seen on
        self._gain_settled = self._auto_started = self._rounds_heard = False
        self._auto_start_share = 0.0
        self._faults: list[str] = []
        self._zeroing_assumed: bool | None = None
        # No firmware confirms these. They void the calibration, so they wait for the first zeroing.
        mode = lines.AXIS_MODE.get("".join(self._settings.axes), lines.DUAL_AXIS_MODE)
        self._before_zeroing = deque([mode, lines.ZERO_THREE_AXES])
        self._command, self._tries, self._sent_at = b"", 0, -math.inf
        self._opened_at = self._settling_since = self._now

    def _enter(self, state: SensorState) -> None:
        self.state, self._since = state, self._now

    def _enter_running(self) -> None:
        self._enter(SensorState.ZEROING if self._zeroing_wanted else SensorState.READY)
        if self._zeroing_wanted:
            self.problem = None
        else:
            self.fields.clear()

    @property
    def _zeroing(self) -> bool:
        return self.status.zeroing if self._zeroing_assumed is None else self._zeroing_assumed

    @property
    def _gain_on_trust(self) -> bool:
        return "gain" in self.unconfirmed or (self.status.talkative and not self._confirms)

    # What it says.

    def _take_message(self, text: str) -> None:
        lost_lock = self.state not in _STARTING and messages.UNLOCKED.search(text)
        if lost_lock or messages.FAULT.search(text):
            self._take_fault(text)
        elif gain := messages.gain_in(text):
            self._confirms, self._gain_settled = True, gain == self._wanted_gain
            self.gain = gain if gain in GAINS else self.gain
        elif messages.AUTO_START.match(text):
            # While its report is stopped, only these tell how far it has come.
            self._auto_start_share += (0.9 - self._auto_start_share) / 8
            self._uncalibrated = True
        elif messages.CALIBRATION_ROUND.search(text):
            self._rounds_heard = True
        elif self._command == lines.CALIBRATE and self._tries and not self._zeroing_wanted:
            axes, any_wording = self._settings.axes, not self._rounds_heard
            if factors := messages.factors_in(text, axes, any_wording):
                return self._take_calibration(max(factors))
        if messages.WORRYING.search(text) and self.state != SensorState.FAILED:
            self.remarks.append(f'reports "{text}".')

    def _take_fault(self, text: str) -> None:
        """The firmware's own words say more than whatever was concluded from its silence."""
        if text not in self._faults and len(self._faults) < 3:
            self._faults.append(text)
            self.fail("")
            self.problem = "reports " + ", then ".join(f'"{f}"' for f in self._faults)
            self.problem += f". {_RESTART}"

    def _take_calibration(self, factor: float) -> None:
        if self.state not in _RUNNING:
            return
        self._enter(SensorState.READY)
        self._uncalibrated, self._tries = False, 0
        result = f"calibrated with a factor of {factor:g}; above {_HEALTHY_FACTOR} is poor."
        if factor > _HOPELESS_FACTOR:
            self.fail(f"{result} It cannot see the field.")
        elif factor > _HEALTHY_FACTOR:
            self.problem = f"{result} Zero it again with the head still."

    # What it does not say.

    def _watch_line(self) -> None:
        status, port = self.status, self._settings.serial_port
        unanswered = self._sent_at > status.reported_at
        if status.busy or (unanswered and self._command in (lines.AUTO_START, lines.CALIBRATE)):
            allowed = _BUSY_SILENCE_S
        else:
            allowed = _SILENCE_S if status.reported_at > self._opened_at else LONGEST_PAUSE_S
        if self._now - status.heard_at > allowed:
            self.fail(f"says nothing on {port}. Check its power and cable.")
        elif self.state in _RUNNING and self._now - status.reported_at > _LONGEST_CALIBRATION_S:
            self.fail(f"no longer reports its status on {port}. {_RESTART}")

    def _warm(self) -> None:
        missing = [lock for lock in _LOCKS if not self.status.light(lock)]
        allowed = self._settings.warm_up_s
        self._uncalibrated |= self.status.light(lines.LASER_LOCK) is False
        if not missing and self._gain_settled:
            self._enter_running()
        elif self.state == SensorState.WARMING and self._now - self._since > allowed:
            causes = [lines.LASER_ON] if lines.LASER_ON in missing else missing
            what = " or ".join(_LOCKS[lock][0] for lock in causes) or "confirmed gain"
            self.fail(f"has no {what} after {allowed:g} s. Restart it.")

    def _watch_locks(self) -> None:
        for lock, (name, grace) in _LOCKS.items():
            if self._now - self._locked_at[lock] > grace:
                return self.fail(f"has lost its {name}. {_RESTART}")
        if self._zeroing or not self.status.light(lines.TEMPERATURE_LOCK):
            self._settling_since = self._now

    # What it is told.

    def _next_command(self) -> bytes:
        status, waited = self.status, self._now - self._sent_at
        if status.busy:
            return b""
        if status.streamed_at > status.reported_at and waited > _ANSWER_S:
            return self._send(lines.STREAM_OFF)
        if status.reported_at <= self._sent_at + _IN_FLIGHT_S:
            return b""  # only a report shows that it is listening again
        command = self._needed()
        if command != self._command:
            self._tries = 0
        if command is None:
            return b""
        patience, most = self._patience(command)
        if self._tries and waited < patience:
            return b""
        if self._tries < most:
            return self._send(command)
        self._give_up(command)
        self._tries = 0
        return b""

    def _needed(self) -> bytes | None:
        locked = self.status.light(lines.LASER_LOCK)
        if not locked:
            # Not before it is known to be cold: that could throw a running one back to the start.
            cold = self.state == SensorState.WARMING and locked is False
            heating = self._auto_start_share > 0 and self.status.light(lines.LASER_ON)
            return lines.AUTO_START if cold and not (heating or self._auto_started) else None
        if not self._gain_settled:
            return lines.GAIN[self._wanted_gain]
        if self.state not in _RUNNING:
            return None
        settled = self._now - self._settling_since > _SETTLE_S
        calibrate = self.state == SensorState.CALIBRATING and settled
        return self._zeroing_command() or (lines.CALIBRATE if calibrate else None)

    def _zeroing_command(self) -> bytes | None:
        if self._zeroing_wanted and self._before_zeroing:
            return self._before_zeroing[0]
        if self._zeroing_wanted == self._zeroing:
            return None
        return lines.ZERO_ON if self._zeroing_wanted else lines.ZERO_OFF

    def _patience(self, command: bytes) -> tuple[float, int]:
        """How long to wait for `command` to be confirmed, and how often to send it."""
        if command == lines.CALIBRATE:
            # Talkative firmware says nothing of it until the result, and reports all the while.
            return (15.0, 2) if self.status.talkative else (LONGEST_PAUSE_S, 3)
        if command == lines.AUTO_START:
            return 2 * _ANSWER_S, 3
        return _ANSWER_S, 3 if self.status.talkative else 8

    def _send(self, command: bytes) -> bytes:
        self._tries = self._tries + 1 if command == self._command else 1
        self._command, self._sent_at = command, self._now
        if command in self._before_zeroing:
            self._before_zeroing.popleft()
            self._uncalibrated = True
        elif command in lines.GAIN.values() and self._gain_on_trust:
            self.gain = self._wanted_gain
        elif command in (lines.ZERO_ON, lines.ZERO_OFF) and self._zeroing_assumed is not None:
            self._zeroing_assumed = self._zeroing_wanted
        return command

    def _give_up(self, command: bytes) -> None:
        if command == lines.AUTO_START:
            self._auto_started = True  # the time allowed for warming up will tell
        elif command == lines.CALIBRATE and not (self._rounds_heard or self._confirms):
            self.problem = "gave no calibration result, so its scale is in doubt."
            self._uncalibrated = False
            self._enter(SensorState.READY)
        elif self._confirms:
            self.fail(f'does not carry out the command "{command.decode()}". {_RESTART}')
        elif command in lines.GAIN.values():
            self.unconfirmed.add("gain")
            self.gain, self._gain_settled = self._wanted_gain, True
        elif command == lines.CALIBRATE:
            self.fail(f"does not finish calibrating. {_RESTART}")
        else:
            self.unconfirmed.add("field zeroing")
            self._zeroing_assumed = self._zeroing_wanted
