"""Finds the backend that a rig file names. Other packages add theirs as entry points."""

import contextlib
from collections.abc import Iterator
from importlib.metadata import entry_points
from pathlib import Path

from opmctl.devices.base import Daq, Devices
from opmctl.devices.device_log import DeviceLog
from opmctl.devices.quspin.driver import QuSpin
from opmctl.errors import DeviceError, InputError, suggest
from opmctl.rig.schema import Rig

GROUP = "opmctl.backends"


def open_daq(rig: Rig) -> Daq:
    known = {entry.name.casefold(): entry for entry in entry_points(group=GROUP)}
    entry = known.get(rig.daq.backend.casefold())
    if entry is None:
        raise InputError(
            f'The rig {rig.name} names the backend "{rig.daq.backend}", which is not installed. '
            f"{suggest(rig.daq.backend, known)}"
        )
    try:
        factory = entry.load()
    except (ImportError, AttributeError) as error:
        raise DeviceError(
            f'The backend "{entry.name}" does not load: {error}. Reinstall it.'
        ) from None
    return factory(rig)


@contextlib.contextmanager
def open_hardware(rig: Rig, log_folder: Path) -> Iterator[Devices]:
    with contextlib.closing(DeviceLog(log_folder)) as log:
        try:
            daq, sensors = open_daq(rig), QuSpin(rig, device_log=log)
            sensors.run_in_thread()
            with contextlib.closing(Devices(daq, sensors, log.error)) as devices:
                yield devices
        except DeviceError as error:
            log.error(str(error))
            raise
