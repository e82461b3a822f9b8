"""The loop, when a fault touches only some of the devices that carry its coils and inputs."""

import numpy as np
import pytest

from hardware_sim.ni.library import installed
from opmctl.commissioning.checks import check_hardware
from opmctl.loop.assemble import claim
from opmctl.nulling.control.outputs import Splitter
from tests.support.hardware import assert_within_limits, drivers, outputs_since, stepper
from tests.support.ni_mixes import (
    ALL_COILS_ON_CDAQ2,
    EXAMPLE,
    GRADIENTS_ON_CDAQ2,
    GRADIENTS_ON_DEV1,
    SECOND,
    hardware,
    rewired,
    said,
)
from tests.support.rooms import centre_nT, stored_calibration

DEVICES = {"cDAQ1": EXAMPLE, "cDAQ2": SECOND, "Dev1": "PCIe-6363"}
QUICK = {"watchdog_s = 10": "watchdog_s = 3", "serial_port": "# serial_port"}
MILLIAMPS = {"Bx": 4.0, "dBx/dz": 1.5}


@pytest.mark.slow
@pytest.mark.parametrize(
    "moves, zeroed", [(GRADIENTS_ON_CDAQ2, [3, 4]), (GRADIENTS_ON_DEV1, [0, 1, 2])]
)
def test_the_coils_of_one_expired_device_ramp_back_and_the_others_hold(tmp_path, moves, zeroed):
    rig = rewired(tmp_path, moves | {"watchdog_s = 10": "watchdog_s = 3"})
    chassis = hardware(rig, DEVICES)
    lost = chassis.devices["cDAQ2" if moves is GRADIENTS_ON_CDAQ2 else "cDAQ1"]
    with installed(chassis), drivers(rig, chassis, serial=False) as devices:
        run = stepper(rig, chassis, devices, calibration=stored_calibration()).null("track")
        before = chassis.outputs.copy()
        lost.unplug()
        run.until(lambda: lost.watchdog_expired)
        assert np.flatnonzero(chassis.outputs == 0).tolist() == zeroed
        since = run.lab.time
        lost.plug_in()
        run.run(4)
    volts = outputs_since(chassis, since)
    assert_within_limits(rig, volts)
    assert np.abs(np.delete(volts - before, zeroed, axis=1)).max() < 0.1
    assert run.controller.state == "track" and not run.alarms and centre_nT(run) < 0.6


@pytest.mark.parametrize("doctor_first", [False, True])
def test_a_restart_takes_over_what_each_device_has_left(tmp_path, doctor_first):
    rig = rewired(tmp_path, GRADIENTS_ON_DEV1 | QUICK)
    chassis = hardware(rig, DEVICES)
    with installed(chassis):
        with claim(rig) as memory, drivers(rig, chassis, serial=False) as devices:
            run = stepper(rig, chassis, devices, memory=memory)
            run.controller.set_currents(MILLIAMPS)
            run.run(0.2)
            chassis.let_pass(3.1)  # and it never winds down
        left, since = chassis.outputs.copy(), chassis.lab.time
        assert left == pytest.approx([0, 0, 0, 1, 0], abs=1e-3)
        if doctor_first:
            assert not said(list(check_hardware(rig, chassis.let_pass)), "fail")
        with claim(rig) as memory, drivers(rig, chassis, serial=False) as devices:
            run = stepper(rig, chassis, devices, memory=memory)
            run.run(0.2)
    assert (outputs_since(chassis, since) == left).all() and run.controller.state == "manual"


def test_stopping_ramps_the_coils_down_although_the_inputs_are_lost(tmp_path):
    rig = rewired(tmp_path, ALL_COILS_ON_CDAQ2)
    chassis = hardware(rig, DEVICES)
    with installed(chassis), drivers(rig, chassis, serial=False) as devices:
        run = stepper(rig, chassis, devices)
        run.controller.set_currents(MILLIAMPS)
        run.run(0.2)
        chassis.unplug()
        run.step()
        assert chassis.outputs.any()
        list(run.loop.wind_down())
    assert not chassis.outputs.any()
    assert_within_limits(rig, outputs_since(chassis, 0))


def test_a_fine_output_keeps_to_its_modules_range_and_its_coil_to_its_modules_steps(tmp_path):
    fine = 'output = "cDAQ1Mod3/ao0"\nfine = { output = "cDAQ1Mod6/ao0", mA_per_V = 0.1 }'
    tables = "[daq.modules.cDAQ1Mod6]\noutput_range_V = 2\n"
    tables += "[daq.modules.cDAQ1Mod3]\noutput_step_V = 0.001"
    splitter = Splitter(rewired(tmp_path, {'output = "cDAQ1Mod3/ao0"': fine}, tables), 0.005)
    volts = splitter.volts(np.array([0.45e-3, 0, 0, 0, 0]), tracking=True)
    assert abs(volts[5]) < 2 and volts[0] * 4 + volts[5] * 0.1 == pytest.approx(0.45)
    assert volts[0] * 1000 == pytest.approx(round(volts[0] * 1000))
