"""Checks that leave the coils and the sensors as they are."""

import contextlib
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from opmctl.commissioning.findings import Finding
from opmctl.common.errors import OpmctlError, suggest
from opmctl.daemon.assemble import claim
from opmctl.devices.backends import open_daq
from opmctl.devices.ni import survey
from opmctl.devices.ni.daq import NiDaq
from opmctl.devices.quspin import lines
from opmctl.devices.quspin.ports import open_port
from opmctl.recording.disk import nearest_existing, seconds_left
from opmctl.rig.checks import module_of, terminal_key
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import inputs, outputs

MODULATION_HZ = 923.0
_SIGNAL_BAND_HZ = 130.0
_LISTEN_S = 1.0


def check_hardware(rig: Rig, sleep: Callable[[float], None] = time.sleep) -> Iterator[Finding]:
    try:
        with claim(rig) as memory:
            wiring = list(_check_ni(rig)) if rig.daq.backend.casefold() == "ni" else []
            yield from wiring
            if all(finding.outcome != "fail" for finding in wiring):
                yield from _check_acquisition(rig, lambda: memory.note(memory.volts * 0, False))
            yield from _check_serial(rig, sleep)
    except OpmctlError as error:
        yield Finding("rig", "fail", str(error))


def check_rate(rig: Rig) -> Finding:
    rate = rig.daq.rate_Hz
    alias = abs(MODULATION_HZ - round(MODULATION_HZ / rate) * rate)
    where = f"At {rate:g} Hz the sensors' {MODULATION_HZ:g} Hz modulation shows at {alias:g} Hz"
    if alias < _SIGNAL_BAND_HZ:
        return Finding(
            "rate", "warn", f"{where}, in the brain's band. Use 1200 Hz, or 2000 and up."
        )
    return Finding("rate", "ok", f"{where}, outside the brain's band.")


def check_disk(rig: Rig, folder: Path) -> Finding:
    folder = folder.expanduser().resolve()
    try:
        tempfile.TemporaryFile(dir=nearest_existing(folder)).close()
        hours = seconds_left(folder, len(inputs(rig)) + len(rig.coils), rig.daq.rate_Hz) / 3600
    except OSError as error:
        return Finding(
            "disk", "fail", f"Cannot write in {folder}: {error.strerror}. Use --data-dir."
        )
    room = f"{folder} has room for {hours:.1f} hours."
    if hours < 2:
        return Finding("disk", "fail" if hours < 0.25 else "warn", f"{room} Free some space.")
    return Finding("disk", "ok", room)


def _check_ni(rig: Rig) -> Iterator[Finding]:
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


def _check_acquisition(rig: Rig, note_zeroed: Callable[[], None]) -> Iterator[Finding]:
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


def _check_serial(rig: Rig, sleep: Callable[[float], None]) -> Iterator[Finding]:
    if manual := [sensor.name for sensor in rig.sensors if not sensor.serial_port]:
        message = (
            f"{len(manual)} sensors have no serial_port, so you will be asked to zero them by hand."
        )
        yield Finding("serial", "warn", message)
    with contextlib.ExitStack() as stack:
        ports = {}
        for sensor in rig.sensors:
            try:
                if sensor.serial_port:
                    ports[sensor.name] = stack.enter_context(open_port(sensor.serial_port))
                    ports[sensor.name].write(lines.STREAM_OFF)
            except (OpmctlError, OSError) as error:
                yield Finding("serial", "fail", f"Sensor {sensor.name} {error}")
        if not ports:
            return
        sleep(_LISTEN_S)
        heard = 0
        for name, port in ports.items():
            with contextlib.suppress(OSError):
                if any(
                    isinstance(x, lines.Indicator) for x in lines.Parser().feed(port.read(65536))
                ):
                    heard += 1
                    continue
            message = (
                f"Sensor {name} says nothing on {port.name}. Check its power, and the port's name."
            )
            yield Finding("serial", "fail", message)
        if heard:
            yield Finding("serial", "ok", f"{heard} sensors answer.")
