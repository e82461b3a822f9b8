"""Tasks: their channels, reservation and life cycle, output, and the watchdog."""

from dataclasses import dataclass

import numpy as np

from hardware_sim.basics import Array
from hardware_sim.ni import catalogue
from hardware_sim.ni.catalogue import Code, Model, Refusal
from hardware_sim.ni.chassis import Chassis


@dataclass(frozen=True)
class Channel:
    terminal: str
    model: Model
    limit: float = 0.0  # volts: an input's range as widened, an output's as asked for

    @property
    def module(self) -> str:
        return self.terminal.split("/")[0]


class Task:
    def __init__(self, chassis: Chassis, name: str) -> None:
        self.chassis, self.name = chassis, name
        self.channels: list[Channel] = []
        self.running = False
        self._session = chassis.session

    def add_channel(
        self, terminal: str, kind: str, limit: float = 0.0, mode: int = catalogue.DEFAULT_TERMINALS
    ) -> None:
        terminal, model = self.chassis.find_channel(terminal, kind)
        if self.channels and self.channels[0].model.kind != kind:
            raise Refusal(Code.MIXED_TYPES, "A task holds channels of one type.")
        if any(channel.terminal == terminal for channel in self.channels):
            raise Refusal(Code.CHANNEL_IN_TASK, f"{terminal} is already in the task.")
        if kind != "di" and limit > model.ranges[-1]:
            raise Refusal(Code.BAD_VALUE, f"The range can be at most {model.ranges[-1]:g} V.")
        if mode not in (*model.terminal_modes, catalogue.DEFAULT_TERMINALS):
            raise Refusal(Code.BAD_VALUE, f"{terminal} does not have that terminal configuration.")
        # A multiplexed module pairs inputs 0-7 with 8-15, and 16-23 with 24-31.
        paired = mode == catalogue.DIFFERENTIAL and model.multiplexed
        if paired and int(terminal.rpartition("ai")[2]) % 16 >= 8:
            raise Refusal(Code.BAD_VALUE, f"{terminal} is the negative side of a pair.")
        if kind == "ai":
            limit = next(volts for volts in model.ranges if volts >= limit)
        self.channels.append(Channel(terminal, model, limit))

    def require_alive(self) -> None:
        self.chassis.require_plugged()
        if self._session != self.chassis.session:
            raise Refusal(Code.ABORTED, "The task was aborted: its device was removed or reset.")

    def start(self) -> None:
        self.require_alive()
        if not self.channels:
            raise Refusal(Code.NO_CHANNELS, "The task has no channels.")
        if self.chassis.watchdog_expired:
            raise Refusal(Code.WATCHDOG_EXPIRED, "The watchdog has expired. Reset the chassis.")
        modules = {channel.module for channel in self.channels}
        if any(self.chassis.holders.get(module, self) is not self for module in modules):
            raise Refusal(Code.RESERVED, "The resource is reserved.")
        self.chassis.holders.update(dict.fromkeys(modules, self))
        self.running = True

    def stop(self) -> None:
        """The outputs keep their last values."""
        self.running = False
        for module in [name for name, holder in self.chassis.holders.items() if holder is self]:
            del self.chassis.holders[module]

    def write(self, volts: Array, auto_start: bool) -> None:
        self.require_alive()
        self.chassis.catch_up()
        if self.chassis.watchdog_expired:
            raise Refusal(Code.WRITE_AFTER_WATCHDOG, "The write failed: the watchdog has expired.")
        if not self.running:
            if not auto_start:
                raise Refusal(Code.NOT_STARTED, "The task is not started.")
            self.start()
            self.stop()
        if not (np.abs(volts) <= [channel.limit for channel in self.channels]).all():
            raise Refusal(Code.BAD_OUTPUT, "A value is outside its channel's range.")
        terminals = [channel.terminal for channel in self.channels]
        self.chassis.set_outputs(dict(zip(terminals, volts.tolist(), strict=True)))


class Watchdog(Task):
    def __init__(self, chassis: Chassis, device: str, timeout: float) -> None:
        super().__init__(chassis, "watchdog")
        chassis.require_plugged()
        if device != chassis.name or chassis.product not in catalogue.CHASSIS_WITH_WATCHDOG:
            raise Refusal(Code.NO_WATCHDOG, f"{device} has no watchdog timer.")
        if not 0 < timeout <= 107:
            raise Refusal(Code.BAD_VALUE, "The time-out can be at most 107 s.")
        self._timeout = timeout
        self.states: dict[str, float] = {}

    def start(self) -> None:
        if self.chassis.holders:
            raise Refusal(Code.WATCHDOG_NOT_FIRST, "Start the watchdog before any other task.")
        self.feed()
        self.chassis.watchdog_states = self.states
        self.running = True

    def feed(self) -> None:
        self.require_alive()
        self.chassis.catch_up()
        if self.chassis.watchdog_expired:
            raise Refusal(Code.WATCHDOG_EXPIRED, "The watchdog has expired. Reset the chassis.")
        self.chassis.watchdog_deadline = self.chassis.lab.time + self._timeout

    def stop(self) -> None:
        if self.running and self._session == self.chassis.session:
            self.chassis.watchdog_deadline = None
        self.running = False
