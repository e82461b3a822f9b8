"""A rig's devices and what is stored about it, put together as a loop."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import filelock

from opmctl.devices import simulated, simulated_lab
from opmctl.devices.device_log import DeviceLog
from opmctl.devices.natnet.link import is_this_computer
from opmctl.devices.plug_ins import open_hardware, open_tracker
from opmctl.errors import InputError
from opmctl.loop.calibration_file import load_calibration, state_folder
from opmctl.loop.last_outputs import LastOutputs
from opmctl.loop.loop import Loop
from opmctl.rig.schema import Rig


def log_folder(rig: Rig) -> Path:
    return state_folder(rig) / "logs"


@contextlib.contextmanager
def claim(rig: Rig, from_zero: bool = False) -> Iterator[LastOutputs]:
    """Sole use of a rig's hardware. The system lets go of the lock if this process dies."""
    folder = state_folder(rig)
    lock = filelock.FileLock(folder / "lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f'Another opmctl is already running the rig {rig.name}. See it with "opmctl status", '
            'or end it with "opmctl stop".'
        ) from None
    except OSError as error:
        raise InputError(f"Cannot use {folder}: {error.strerror}. Set OPMCTL_STATE_DIR.") from None
    try:
        with contextlib.closing(LastOutputs(folder / "outputs.json", rig, from_zero)) as memory:
            yield memory
    finally:
        lock.release()


@contextlib.contextmanager
def live_loop(
    rig: Rig,
    scenario_name: str | None = None,
    seed: int = 0,
    calibration_path: Path | None = None,
    from_zero: bool = False,
    paced: bool = True,
) -> Iterator[Loop]:
    """On the rig's own hardware, unless a scenario is named. Each simulated room is a new one."""
    calibration = load_calibration(calibration_path, rig) if calibration_path else None
    if scenario_name is None:
        with (
            claim(rig, from_zero) as memory,
            contextlib.closing(DeviceLog(log_folder(rig))) as log,
            open_hardware(rig, log) as devices,
        ):
            yield Loop(devices, calibration, memory=memory)
    else:
        scenario = simulated_lab.load_scenario(scenario_name)
        lab = simulated_lab.build_lab(rig, scenario, seed)
        devices = simulated.simulated_devices(rig, lab, paced)
        with contextlib.ExitStack() as stack:
            # A simulation reaches no other computer, but may be tried with a tracker on this one.
            if paced and rig.tracker and is_this_computer(rig.tracker.host or ""):
                tracker = stack.enter_context(contextlib.closing(open_tracker(rig)))
                devices = replace(devices, tracker=tracker)
            loop = Loop(devices, calibration, simulated_lab.simulation_provenance(scenario, seed))
            loop.after_recording = lambda files, *span: simulated_lab.save_observations(
                lab, files.__getitem__, *span
            )
            yield loop
