"""The task that arms and feeds one device's watchdog."""

from collections.abc import Mapping

from hardware_sim.ni.chassis import Chassis
from hardware_sim.ni.device import WatchdogStep
from hardware_sim.ni.refusals import Code, Refusal, bad_value
from hardware_sim.ni.tasks import Task

_LONGEST_S = 107


class Watchdog(Task):
    def __init__(self, chassis: Chassis, task_name: str, device_name: str, timeout: float) -> None:
        super().__init__(chassis, task_name)
        name, self._device = chassis.find(device_name)
        if name != self._device.name:
            raise Refusal(Code.NO_WATCHDOG, "A module has no watchdog timer.", {"Device": name})
        self._require_support("create")
        if not 0 < timeout <= _LONGEST_S:
            raise bad_value("Watchdog_Timeout", timeout, f"0 to {_LONGEST_S}")
        self._sessions[self._device] = self._device.session
        self._timeout = timeout
        self._states: dict[str, float] = {}

    def set_states(self, volts: Mapping[str, float]) -> None:
        self._require_support("states")
        for terminal, value in volts.items():
            channel = self.chassis.find_channel(terminal, "ao")
            if channel.device is not self._device:
                details = {"Device": self._device.name, "Physical Channel Name": terminal}
                raise Refusal(Code.NO_SUCH_CHANNEL, "The device has no such channel.", details)
            self._states[channel.terminal] = value

    def start(self) -> None:
        self._require_support("start")
        if self._device.holders:
            raise Refusal(Code.WATCHDOG_NOT_FIRST, "Start the watchdog before any other task.")
        self._set_deadline()
        self._device.watchdog_states = self._states
        self.running = True

    def feed(self) -> None:
        self._require_support("feed")
        self._set_deadline()

    def stop(self) -> None:
        if self.running and self._sessions[self._device] == self._device.session:
            self._device.watchdog_deadline = None
        self.running = False

    def _set_deadline(self) -> None:
        self.require_alive()
        self.chassis.catch_up()
        self._device.require_unexpired()
        self._device.watchdog_deadline = self.chassis.lab.time + self._timeout

    def _require_support(self, step: WatchdogStep) -> None:
        refusal = self._device.watchdog_refusal
        if refusal and refusal[0] == step:
            text = "The device cannot carry out the operation."
            raise Refusal(refusal[1], text, {"Device": self._device.name})
