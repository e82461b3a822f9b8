"""The hardware that is plugged into one PC: a first device, and any that are added beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hardware_sim.lab import Lab
from hardware_sim.ni.catalogue import Subsystem, subsystems
from hardware_sim.ni.device import Device
from hardware_sim.ni.refusals import Code, Refusal
from hardware_sim.ni.wiring import Wiring


@dataclass(frozen=True)
class PhysicalChannel:
    terminal: str  # as NI spells it
    device: Device
    subsystem: Subsystem

    @property
    def module(self) -> str:
        return self.terminal.partition("/")[0]

    @property
    def resource(self) -> str:
        """What a task reserves. A board's inputs, outputs and lines are reserved apart."""
        return f"{self.module}/{self.subsystem.kind}" if self.device.is_board else self.module

    @property
    def takes_clock(self) -> bool:
        return self.subsystem.kind != "di" or "/port0/" in self.terminal


class Chassis(Device):
    """Faults, such as `unplug`, are this device's own. The wires and the time are everyone's."""

    def __init__(
        self,
        lab: Lab,
        modules: Mapping[str, str],
        inputs: Sequence[str],
        outputs: Sequence[str],
        *,
        name: str = "cDAQ1",
        product: str = "cDAQ-9178",
        paced: bool = False,
        outputs_file: Path | None = None,
    ) -> None:
        """`inputs` and `outputs` are the terminals that the lab's signals and coils are wired to.

        In `outputs_file` the output voltages outlive the process, as they do in a real chassis.
        """
        wiring = Wiring(lab, inputs, outputs, paced, outputs_file)
        super().__init__(wiring, name, product, modules)
        self.devices: dict[str, Device] = {name: self}
        self.lab, self.lock, self.listeners = lab, wiring.lock, wiring.listeners
        self.input_rows, self.outputs = wiring.input_rows, wiring.outputs
        self.history = wiring.history
        self.now, self.let_pass, self.catch_up = wiring.now, wiring.let_pass, wiring.catch_up

    def add(self, name: str, product: str, modules: Mapping[str, str] | None = None) -> Device:
        """Plug in another chassis with its `modules`, or a board."""
        self.devices[name] = Device(self.wiring, name, product, modules or {})
        return self.devices[name]

    def find(self, name: str) -> tuple[str, Device]:
        """A chassis, module or board as NI spells it, and the device that it belongs to."""
        for device in self.devices.values():
            for known in device.names:
                if known.casefold() == name.casefold():
                    device.require_plugged()
                    return known, device
        listed = ", ".join(known for device in self.devices.values() for known in device.names)
        details = {"Device Specified": name, "Suggested Device(s)": listed}
        raise Refusal(Code.NO_SUCH_DEVICE, "No device has that name.", details)

    def find_channel(self, terminal: str, kind: str) -> PhysicalChannel:
        name, _, rest = terminal.lstrip("/").partition("/")
        module, device = self.find(name)
        terminal = f"{module}/{rest.casefold()}"
        subsystem = subsystems(device.modules.get(module, "")).get(kind)
        if subsystem is None or terminal not in subsystem.channels(module):
            details = {"Device": module, "Physical Channel Name": rest}
            raise Refusal(Code.NO_SUCH_CHANNEL, "The device has no such channel.", details)
        return PhysicalChannel(terminal, device, subsystem)
