"""Finds the backend that a rig file names. Other packages add theirs as entry points."""

from importlib.metadata import entry_points

from opmctl.common.errors import DeviceError, InputError, suggest
from opmctl.devices.base import Daq, Devices
from opmctl.devices.quspin.driver import QuSpin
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


def open_hardware(rig: Rig) -> Devices:
    daq, sensors = open_daq(rig), QuSpin(rig)
    sensors.run_in_thread()
    return Devices(daq, sensors)
