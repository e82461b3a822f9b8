"""What NI's driver knows of the hardware that is plugged in."""

from dataclasses import dataclass

import nidaqmx
from nidaqmx.system import Device, System

from opmctl.devices.ni.errors import translated
from opmctl.rig.checks import module_of


@dataclass(frozen=True)
class Module:
    name: str
    product: str
    inputs: list[str]
    outputs: list[str]
    lines: list[str]
    max_rate: float = 0.0
    simultaneous: bool = False  # if not, its inputs share `max_rate`


def driver_version() -> str:
    with translated("looking for the driver"):
        return ".".join(map(str, System.local().driver_version))


def find_modules() -> list[Module]:
    with translated("listing the devices"):
        return [_describe(device) for device in System.local().devices]


def chassis_of(terminal: str) -> str:
    """Clocks and watchdogs belong to a module's chassis; a plug-in board is its own."""
    try:
        return str(Device(module_of(terminal)).compact_daq_chassis_device.name) or module_of(
            terminal
        )
    except nidaqmx.DaqError:
        return module_of(terminal)


def _describe(device: Device) -> Module:
    inputs = device.ai_physical_chans.channel_names
    return Module(
        device.name,
        device.product_type,
        inputs,
        device.ao_physical_chans.channel_names,
        device.di_lines.channel_names,
        device.ai_max_multi_chan_rate if inputs else 0.0,
        bool(inputs) and device.ai_simultaneous_sampling_supported,
    )
