"""What NI's driver knows of the hardware that is plugged in."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import nidaqmx
from nidaqmx.constants import TerminalConfiguration
from nidaqmx.system import Device, PhysicalChannel, System

from opmctl.devices.ni.errors import translated, whole_message
from opmctl.rig.schema import TerminalMode
from opmctl.rig.terminals import module_of

Value = TypeVar("Value")

TERMINAL_MODES: dict[TerminalMode, TerminalConfiguration] = {
    "rse": TerminalConfiguration.RSE,
    "nrse": TerminalConfiguration.NRSE,
    "differential": TerminalConfiguration.DIFF,
    "pseudo-differential": TerminalConfiguration.PSEUDO_DIFF,
}


@dataclass(frozen=True)
class Module:
    """A module, a board, or a chassis, which has no channels. What NI does not tell is empty."""

    name: str
    product: str
    inputs: list[str]
    outputs: list[str]
    lines: list[str]
    max_rate: float = 0.0
    simultaneous: bool = False  # if not, its inputs share `max_rate`
    min_rate: float = 0.0
    chassis: str = ""
    modes: Mapping[str, Sequence[TerminalMode]] = field(default_factory=dict)  # of each input
    input_ranges: Sequence[float] = ()  # ± volts, rising
    output_ranges: Sequence[float] = ()
    static_lines: Sequence[str] = ()  # those that take no sample clock
    problem: str = ""  # why it could not be asked

    @property
    def device(self) -> str:
        """Clocks and watchdogs belong to a module's chassis; a board is its own."""
        return self.chassis or self.name


def driver_version() -> str:
    with translated("looking for the driver"):
        return ".".join(map(str, System.local().driver_version))


def find_modules() -> list[Module]:
    with translated("listing the devices"):
        return [_describe(device) for device in System.local().devices]


def device_of(terminal: str) -> str:
    """The chassis or board that a terminal belongs to."""
    module = Device(module_of(terminal))
    if chassis := _chassis_of(module):
        return chassis
    _ = module.product_type  # raises if it is out of reach, which would otherwise pass for a board
    return module_of(terminal)


def _describe(device: Device) -> Module:
    try:
        product, inputs = device.product_type, device.ai_physical_chans.channel_names
        outputs, lines = device.ao_physical_chans.channel_names, device.di_lines.channel_names
    except nidaqmx.DaqError as error:  # one absent device must not hide the others
        return Module(device.name, "", [], [], [], problem=whole_message(error))
    return Module(
        device.name,
        product,
        inputs,
        outputs,
        lines,
        max_rate=_optional(lambda: device.ai_max_multi_chan_rate, 0.0),
        simultaneous=_optional(lambda: device.ai_simultaneous_sampling_supported, False),
        min_rate=_optional(lambda: device.ai_min_rate, 0.0),
        chassis=_chassis_of(device),
        modes={terminal: _modes(terminal) for terminal in inputs},
        input_ranges=_bipolar(_optional(lambda: device.ai_voltage_rngs, [])),
        output_ranges=_bipolar(_optional(lambda: device.ao_voltage_rngs, [])),
        static_lines=[line for line in lines if not _takes_clock(line)],
    )


def _chassis_of(module: Device) -> str:
    return _optional(lambda: str(module.compact_daq_chassis_device.name), "")


def _modes(terminal: str) -> list[TerminalMode]:
    offered: list[object] = _optional(lambda: PhysicalChannel(terminal).ai_term_cfgs, [])
    return [name for name, mode in TERMINAL_MODES.items() if mode in offered]


def _takes_clock(line: str) -> bool:
    return _optional(lambda: PhysicalChannel(line).di_samp_clk_supported, True)


def _bipolar(ends: Sequence[float]) -> list[float]:
    """NI gives each range as its low end and its high end."""
    pairs = zip(ends[::2], ends[1::2], strict=True)
    return sorted({min(-low, high) for low, high in pairs if low < 0 < high})


def _optional(ask: Callable[[], Value], default: Value) -> Value:
    """NI answers with an error when a property does not apply to a device."""
    try:
        return ask()
    except nidaqmx.DaqError:
        return default
