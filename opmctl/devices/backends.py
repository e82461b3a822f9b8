"""Finds the backend that a rig file names. Other packages add theirs as entry points."""

from importlib.metadata import entry_points

from opmctl.common.errors import InputError, suggest
from opmctl.devices.base import Devices
from opmctl.rig.schema import Rig

GROUP = "opmctl.backends"


def open_backend(rig: Rig) -> Devices:
    known = {entry.name.casefold(): entry for entry in entry_points(group=GROUP)}
    entry = known.get(rig.daq.backend.casefold())
    if entry is None:
        raise InputError(
            f'The rig {rig.name} names the backend "{rig.daq.backend}", which is not installed. '
            f"{suggest(rig.daq.backend, known)}"
        )
    devices: Devices = entry.load()(rig)
    return devices
