"""A rig's devices and its stored calibration, put together as a loop."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from opmctl.daemon.calibration_file import load_calibration
from opmctl.daemon.loop import Loop
from opmctl.devices.backends import open_backend
from opmctl.devices.simulated import (
    build_lab,
    load_scenario,
    simulated_devices,
    simulation_provenance,
)
from opmctl.rig.schema import Rig


@contextlib.contextmanager
def live_loop(
    rig: Rig, scenario_name: str | None, seed: int, calibration_path: Path | None
) -> Iterator[Loop]:
    """In real time: on the rig's own hardware, unless a scenario is named."""
    calibration = load_calibration(calibration_path, rig) if calibration_path else None
    if scenario_name is None:
        devices, provenance = open_backend(rig), None
    else:
        scenario = load_scenario(scenario_name)
        devices = simulated_devices(rig, build_lab(rig, scenario, seed), paced=True)
        provenance = simulation_provenance(scenario, seed)
    with contextlib.closing(devices):
        yield Loop(rig, devices, calibration, provenance)
