"""What NI's driver tells of devices and their channels, by attribute number."""

from hardware_sim.ni import catalogue
from hardware_sim.ni.chassis import Chassis

Value = str | float | list[float]

_CHANNEL_LISTS = {0x231E: "ai", 0x231F: "ao", 0x2320: "di"}
_RANGE_LISTS = {0x2990: "ai", 0x299B: "ao"}
_MODE_BITS = {
    catalogue.RSE: 1,
    catalogue.NRSE: 2,
    catalogue.DIFFERENTIAL: 4,
    catalogue.PSEUDO_DIFFERENTIAL: 8,
}


def of_system(chassis: Chassis) -> dict[int, Value]:
    names = ", ".join(name for device in chassis.devices.values() for name in device.names)
    return {0x1272: 25, 0x1923: 0, 0x2F22: 0, 0x193B: names}


def of_device(chassis: Chassis, name: str) -> dict[int, Value]:
    name, device = chassis.find(name)
    product = device.modules.get(name, device.product)
    parts = catalogue.subsystems(product)
    values: dict[int, Value] = {0x0631: product}
    if name != device.name:
        values[0x29B7] = device.name
    for key, kind in _CHANNEL_LISTS.items():
        values[key] = ", ".join(parts[kind].channels(name)) if kind in parts else ""
    for key, kind in _RANGE_LISTS.items():
        if kind in parts:
            values[key] = [end for volts in parts[kind].ranges for end in (-volts, volts)]
    if inputs := parts.get("ai"):
        simultaneous = int(not inputs.multiplexed)
        values |= {0x298D: inputs.max_rate, 0x298E: inputs.min_rate, 0x298F: simultaneous}
    return values


def of_physical_channel(chassis: Chassis, terminal: str) -> dict[int, Value]:
    if "/line" in terminal.casefold():
        return {0x29A5: int(chassis.find_channel(terminal, "di").takes_clock)}
    channel = chassis.find_channel(terminal, "ai")
    return {0x2342: sum(_MODE_BITS[mode] for mode in channel.subsystem.modes_of(channel.terminal))}
