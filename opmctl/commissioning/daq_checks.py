"""Whether the DAQ is there, is wired as the rig file says, and gives samples."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from opmctl.commissioning.findings import Finding
from opmctl.common.errors import OpmctlError, suggest
from opmctl.devices.backends import open_daq
from opmctl.devices.ni import survey
from opmctl.devices.ni.daq import NiDaq
from opmctl.rig.checks import module_of, terminal_key
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import inputs, outputs


def check_ni(rig: Rig) -> Iterator[Finding]:
    try:
        version, modules = survey.driver_version(), survey.find_modules()
    except OpmctlError as error:
        yield Finding("driver", "fail", str(error))
        return
    yield Finding("driver", "ok", f"NI-DAQmx {version}.")

    wires = [(w.name, w.terminal, "lines" if w.digital else "inputs") for w in inputs(rig)]
    wires += [(name, terminal, "outputs") for name, terminal in outputs(rig)]
    found = {module.name.casefold(): module for module in modules}
    for name in dict.fromkeys(module_of(terminal) for _, terminal, _ in wires):
        module = found.get(name.casefold())
        if module is None:
            mend = suggest(name, [m.name for m in modules]) if modules else "NI sees no device."
            yield Finding("devices", "fail", f"{name} is not there. {mend} Check power and cables.")
            continue
        yield Finding("devices", "ok", f"{name} is an {module.product}.")
        for user, terminal, kind in wires:
            offered: list[str] = getattr(module, kind)
            if module_of(terminal) == name and terminal_key(terminal) not in map(
                terminal_key, offered
            ):
                has = f"{kind} {offered[0]} to {offered[-1]}" if offered else f"no {kind}"
                message = f'"{user}" is on {terminal}, but that module has {has}. Move it.'
                yield Finding("channels", "fail", message)


def check_acquisition(rig: Rig, note_zeroed: Callable[[], None]) -> Iterator[Finding]:
    try:
        with contextlib.closing(open_daq(rig)) as daq:
            if daq.start():
                note_zeroed()
            _, volts = daq.read()
            guarded = isinstance(daq, NiDaq) and daq.has_watchdog
    except OpmctlError as error:
        yield Finding("channels", "fail", str(error))
        return
    if not np.isfinite(volts).all():
        yield Finding("channels", "fail", "Some inputs are not numbers. Check the backend.")
    yield Finding("channels", "ok", f"{len(volts)} inputs are read at {daq.sfreq:.7g} Hz.")
    if guarded:
        yield Finding(
            "watchdog", "ok", f"It zeroes the coils {rig.daq.watchdog_s:g} s after a crash."
        )
    elif rig.coils:
        message = "There is none: a crash leaves the coils on. Keep the amplifiers' switch to hand."
        yield Finding("watchdog", "warn", message)
