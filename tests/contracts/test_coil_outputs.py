"""What the loop relies on in the coils' outputs, checked on every driver."""

import contextlib
from types import SimpleNamespace

import numpy as np
import pytest

from hardware_sim.ni.library import installed
from opmctl.devices.ni.coil_outputs import NiOutputs
from opmctl.devices.simulated import simulated_devices
from opmctl.devices.simulated_lab import build_lab
from opmctl.errors import DeviceLost
from tests.support.hardware import chassis_for, drivers, small_rig
from tests.support.rooms import changed, scenario

RIG = changed(small_rig(), "daq", watchdog_s=3.0)
VOLTS, MILLIAMPS = np.array([1.0, 0, 0, 0, -2]), [4, 0, 0, 0, -1.2]


@pytest.fixture(params=["simulator", "ni daq", "ni alone"])
def rig(request):
    with contextlib.ExitStack() as stack:
        chassis = devices = None
        if request.param == "simulator":
            devices = simulated_devices(RIG, lab := build_lab(RIG, scenario(), 1), paced=False)
        else:
            stack.enter_context(installed(chassis := chassis_for(RIG, product="cDAQ-9189")))
            lab = chassis.lab
        if request.param == "ni daq":
            devices = stack.enter_context(drivers(RIG, chassis, serial=False))
        outputs = devices.outputs if devices else NiOutputs(RIG, chassis.now)
        stack.callback(outputs.close)
        zeroed = []
        outputs.on_zeroed(zeroed.append)

        def start():
            if devices:
                devices.source.start()
            outputs.start()

        start()
        close = (devices or outputs).close
        yield SimpleNamespace(
            outputs=outputs, lab=lab, chassis=chassis, start=start, close=close, zeroed=zeroed
        )


def test_each_reaches_its_own_coil_and_holds_through_a_new_start_and_closing(rig):
    rig.outputs.write(VOLTS)
    rig.start()
    rig.outputs.keep_alive()
    rig.close()
    rig.close()
    assert rig.lab.coils.currents * 1e3 == pytest.approx(MILLIAMPS, abs=0.002) and not rig.zeroed


def test_writing_keeps_a_watchdog_content_and_its_expiry_is_told_of(rig):
    if not rig.chassis:
        pytest.skip("there is no watchdog")
    for _ in range(400):
        rig.outputs.write(VOLTS)
        rig.chassis.let_pass(0.01)
    assert rig.lab.coils.currents.any()
    rig.chassis.let_pass(3.1)
    with pytest.raises(DeviceLost):
        rig.outputs.write(VOLTS)
    rig.start()
    assert rig.zeroed[-1].all() and not rig.lab.coils.currents.any()


def test_a_lost_device_is_told_of_until_it_is_back(rig):
    if not rig.chassis:
        pytest.skip("nothing can be lost")
    rig.chassis.unplug()
    for attempt in (lambda: rig.outputs.write(VOLTS), rig.start):
        with pytest.raises(DeviceLost):
            attempt()
    rig.outputs.keep_alive()
    rig.chassis.plug_in()
    rig.start()
    rig.outputs.write(VOLTS)
    assert rig.lab.coils.currents * 1e3 == pytest.approx(MILLIAMPS, abs=0.002)
