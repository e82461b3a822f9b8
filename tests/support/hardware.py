"""The real drivers, on the stand-ins."""

import contextlib
import sys

import numpy as np
import pytest

from hardware_sim.ni.catalogue import coerced_rate
from hardware_sim.ni.chassis import Chassis
from hardware_sim.ni.library import installed
from opmctl.devices.daq import daq_devices
from opmctl.devices.ni.daq import NiDaq
from opmctl.devices.quspin.driver import QuSpin
from opmctl.devices.simulated import SimulatedSensors
from opmctl.devices.simulated_lab import build_lab
from opmctl.loop.loop import Loop
from opmctl.rig.load import load_rig
from opmctl.rig.wiring import inputs, outputs
from tests.support.rooms import Stepper, changed, scenario

OUTPUT_STEP_V = 21 / 2**16
both_dialects = pytest.mark.parametrize("dialect", ["triaxial", "talkative"])


def small_rig():
    """ni-example with three scalp sensors and longer blocks, which is several times quicker."""
    rig = changed("ni-example", "daq", block_ms=10.0)
    return rig.model_copy(update={"sensors": rig.sensors[:3] + rig.sensors[13:]})


def chassis_for(rig, scene=None, seed=1, **options):
    """A chassis with the modules that `rig` names, wired as it says."""
    lab = build_lab(rig, scene or scenario(), seed, coerced_rate(rig.daq.rate_Hz))
    wired = [wire.terminal for wire in inputs(rig)]
    driven = [terminal for _, terminal in outputs(rig)]
    modules = {t.split("/")[0]: "NI 9401" if "line" in t else "NI 9205" for t in wired}
    writer = "NI 9263" if rig.name == "ni-example" else "NI 9264"
    modules |= {terminal.split("/")[0]: writer for terminal in driven}
    return Chassis(lab, modules, wired, driven, **options)


@contextlib.contextmanager
def rack_on(chassis, rig, folder, **options):
    """Yields the sensors' electronics, and `rig` with their ports."""
    if sys.platform == "win32":
        pytest.skip("the stand-in for the sensors needs pseudo-terminals")
    from hardware_sim.quspin.rack import Rack

    with contextlib.closing(Rack(chassis.lab, folder, **options)) as rack:
        chassis.listeners.append(rack.advance)
        sensors = [
            sensor.model_copy(update={"serial_port": sensor.serial_port and str(port.path)})
            for sensor, port in zip(rig.sensors, rack.ports, strict=True)
        ]
        yield rack, rig.model_copy(update={"sensors": sensors})


@contextlib.contextmanager
def drivers(rig, chassis, serial, device_log=None):
    """With `serial`, that driver is pumped as simulated time passes, in place of its thread."""
    sensors = QuSpin(rig, chassis.now, device_log) if serial else SimulatedSensors(rig, chassis.lab)

    pumped_at = 0

    def pump(_):
        nonlocal pumped_at
        if chassis.lab.n_samples - pumped_at >= 20:
            pumped_at = chassis.lab.n_samples
            sensors.pump()

    with contextlib.closing(daq_devices(rig, NiDaq(rig, chassis.now), sensors)) as devices:
        if serial:
            chassis.listeners.append(pump)
        yield devices
        chassis.listeners[:] = [listener for listener in chassis.listeners if listener is not pump]


def stepper(rig, chassis, devices, **options):
    run = Stepper(Loop(devices, sleep=chassis.let_pass, **options), chassis.lab)
    run.chassis, run.devices = chassis, devices
    return run


@contextlib.contextmanager
def on_ni(rig="ni-example", calibration=None, **options):
    """The loop on NI's stand-in, with simulated sensors."""
    rig = rig if hasattr(rig, "coils") else load_rig(rig)
    chassis = chassis_for(rig, **options)
    with installed(chassis), drivers(rig, chassis, serial=False) as devices:
        yield stepper(rig, chassis, devices, calibration=calibration)


@contextlib.contextmanager
def on_ni_and_quspin(folder, rig=None, calibration=None, device_log=None, scene=None, **options):
    rig = rig or load_rig("ni-example")
    chassis = chassis_for(rig, scene, product="cDAQ-9189")
    with (
        installed(chassis),
        rack_on(chassis, rig, folder, **options) as (rack, rig),
        drivers(rig, chassis, True, device_log) as devices,
    ):
        run = stepper(rig, chassis, devices, calibration=calibration)
        run.rack = rack
        yield run


def outputs_since(chassis, time):
    """(writes, coils): the volts that reached the device."""
    return np.array([volts for at, volts in chassis.history if at >= time])


def assert_within_limits(rig, volts):
    scale = np.array([coil.mA_per_V for coil in rig.coils])
    limits = np.array([coil.limit_mA for coil in rig.coils]) / scale
    steps = np.array([coil.slew_mA_per_s for coil in rig.coils]) / scale * rig.daq.block_ms / 1000
    assert (np.abs(volts) <= limits + OUTPUT_STEP_V).all()
    assert (np.abs(np.diff(volts, axis=0)) <= steps + OUTPUT_STEP_V).all()
