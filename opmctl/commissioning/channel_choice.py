"""Which of the NI channels at hand a first rig can use, and why not the others."""

from collections.abc import Sequence
from dataclasses import dataclass

from opmctl.devices.ni.survey import Module
from opmctl.devices.quspin.analogue import USABLE_V
from opmctl.errors import InputError
from opmctl.rig.schema import TerminalMode

# Both keep the sensors' modulation out of the brain's band. Some modules cannot go as slow as 1200.
_RATES_HZ = (1200, 2000)
_ROUNDING = 1.001  # NI may round a rate up
_MODES: tuple[TerminalMode, ...] = ("rse", "differential", "nrse", "pseudo-differential")
_SENSOR_V, _WIDEST_V = 5.0, 10.0


@dataclass(frozen=True)
class InputModule:
    name: str
    terminals: list[str]
    settings: dict[str, str | float]  # by the keys of the rig file


@dataclass(frozen=True)
class Choice:
    rate_Hz: int
    inputs: list[InputModule]  # all on one chassis or board, so that they run as one task
    outputs: list[str]
    output_range_V: float
    left_out: list[str]  # sentences


def choose_channels(modules: Sequence[Module], n_outputs: int) -> Choice:
    readers = [module for module in modules if module.inputs]
    rate = next((r for r in _RATES_HZ if any(not _unfit(m, r) for m in readers)), _RATES_HZ[0])
    left_out = [f"{m.name}: it does not answer. {m.problem}" for m in modules if m.problem]
    devices: dict[str, list[InputModule]] = {}
    for module in readers:
        if reason := _unfit(module, rate):
            left_out.append(f"The inputs of {module.name}: {reason}.")
        else:
            devices.setdefault(module.device, []).append(_as_input(module, rate))
    if not devices:
        mend = (
            "NI's driver sees no device with analogue inputs that suit the sensors. Check the "
            "chassis in NI MAX, or start from a shipped rig with --from ni-example."
        )
        raise InputError("\n".join([mend, *(f"  - {reason}" for reason in left_out)]))

    clock = max(devices, key=lambda device: sum(len(m.terminals) for m in devices[device]))
    left_out += [
        f"The inputs of {device}: all inputs must share one sample clock, and {clock} has "
        "at least as many."
        for device in devices
        if device != clock
    ]
    left_out += [
        f"The outputs of {module.name}: they have no range in ± volts."
        for module in modules
        if module.outputs and not module.output_ranges
    ]
    outputs = _outputs(modules, clock, n_outputs)
    reach = min([_WIDEST_V, *(module.output_ranges[-1] for _, module in outputs)])
    return Choice(rate, devices[clock], [terminal for terminal, _ in outputs], reach, left_out)


def _unfit(module: Module, rate: int) -> str | None:
    if not module.input_ranges:
        return "they have no range in ± volts"
    if module.input_ranges[-1] < USABLE_V:
        return f"they reach only ±{module.input_ranges[-1]:g} V"
    if module.max_rate < rate * _ROUNDING:
        return f"they cannot be read as fast as {rate} Hz"
    if module.min_rate > rate:
        return f"they cannot be read as slowly as {rate} Hz"
    if not any(module.modes.values()):
        return "NI names no terminal mode for them"
    return None


def _as_input(module: Module, rate: int) -> InputModule:
    mode = next(mode for mode in _MODES if any(mode in own for own in module.modes.values()))
    terminals = [terminal for terminal in module.inputs if mode in module.modes[terminal]]
    limit = module.max_rate * (len(module.inputs) if module.simultaneous else 1)
    ranges = module.input_ranges
    settings: dict[str, str | float] = {
        "terminal_mode": mode,
        "sensor_range_V": next((volts for volts in ranges if volts >= _SENSOR_V), ranges[-1]),
        "trigger_range_V": next((volts for volts in ranges if volts >= _WIDEST_V), ranges[-1]),
        "module_limit_kS_per_s": limit / 1000,
    }
    return InputModule(module.name, terminals[: int(limit / (rate * _ROUNDING))], settings)


def _outputs(modules: Sequence[Module], clock: str, n: int) -> list[tuple[str, Module]]:
    """On as few devices as will do, and beside the inputs if there are enough there."""
    devices: dict[str, list[tuple[str, Module]]] = {}
    for module in modules:
        if module.output_ranges:
            devices.setdefault(module.device, []).extend((t, module) for t in module.outputs)
    order = sorted(devices, key=lambda device: (-min(len(devices[device]), n), device != clock))
    return [output for device in order for output in devices[device]][:n]
