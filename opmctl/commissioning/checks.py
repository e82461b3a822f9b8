"""Checks that leave the coils and the sensors as they are."""

import contextlib
import time
from collections.abc import Callable, Iterator

from opmctl.commissioning.daq_checks import check_acquisition, check_ni
from opmctl.commissioning.findings import Finding
from opmctl.commissioning.serial_checks import check_serial
from opmctl.devices.device_log import DeviceLog
from opmctl.devices.quspin.traffic import Traffic
from opmctl.errors import OpmctlError
from opmctl.loop.assemble import claim, log_folder
from opmctl.rig.schema import Rig

MODULATION_HZ = 923.0
_SIGNAL_BAND_HZ = 130.0


def check_hardware(rig: Rig, sleep: Callable[[float], None] = time.sleep) -> Iterator[Finding]:
    try:
        with claim(rig) as memory, contextlib.closing(DeviceLog(log_folder(rig))) as log:
            wiring = list(check_ni(rig)) if rig.daq.backend.casefold() == "ni" else []
            yield from wiring
            if all(finding.outcome != "fail" for finding in wiring):
                yield from check_acquisition(
                    rig, lambda: memory.note(memory.volts * 0, False), memory.note_zeroed
                )
            yield from check_serial(rig, sleep, Traffic(log.serial.add, time.monotonic))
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
