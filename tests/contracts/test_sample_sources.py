"""What the loop relies on in a sample source, checked on every one."""

import contextlib
from types import SimpleNamespace

import numpy as np
import pytest

from hardware_sim.ni.library import installed
from opmctl.devices.simulated import simulated_devices
from opmctl.devices.simulated_lab import build_lab
from opmctl.errors import DeviceLost
from opmctl.rig.wiring import inputs
from tests.support.hardware import chassis_for, drivers, small_rig
from tests.support.rooms import scenario
from tests.support.streams import bridged_room, in_step

RIG = small_rig()
N_CHANNELS, R1, R1_Z = 11, 3, 4


@pytest.fixture(params=["simulator", "ni", "lsl"])
def rig(request):
    with contextlib.ExitStack() as stack:
        chassis = cut = mend = None
        if request.param == "simulator":
            lab = build_lab(RIG, scenario(), 1)
            source = simulated_devices(RIG, lab, paced=False).source
        elif request.param == "ni":
            stack.enter_context(installed(chassis := chassis_for(RIG)))
            source = stack.enter_context(drivers(RIG, chassis, serial=False)).source
            cut, mend = chassis.unplug, chassis.plug_in
        else:
            chassis, wired = stack.enter_context(bridged_room())
            source = stack.enter_context(contextlib.closing(in_step(wired, chassis)))
            cut, mend = chassis.bridge.stop, chassis.bridge.start
        source.start()
        lab = chassis.lab if chassis else lab
        yield SimpleNamespace(source=source, lab=lab, chassis=chassis, cut=cut, mend=mend)


def take(source, seconds):
    blocks = []
    while sum(block.shape[1] for block in blocks) < seconds * source.sfreq:
        blocks.append(source.read()[1])
    return np.hstack(blocks)


def test_blocks_are_numbered_without_gaps_and_are_the_callers_to_keep(rig):
    (first, one), (second, two) = rig.source.read(), rig.source.read()
    assert one.shape == (len(inputs(rig.source.rig)), RIG.block_size) == (13, 10)
    assert (first, second) == (0, 10) and rig.source.sfreq == 1000
    assert one.dtype == np.float64 and not np.shares_memory(one, two)


def test_sensors_come_in_tesla_and_triggers_in_volts_in_the_rigs_order(rig):
    onboard = rig.lab.sensors.onboard
    take(rig.source, 0.01)
    onboard.bias -= rig.lab.sensors.cell[..., -1]
    onboard.gain[:] = 1
    before = take(rig.source, 0.2)[:, -100:].mean(axis=1)
    onboard.bias[R1, 2] += 0.5e-9
    samples = take(rig.source, 2.1)
    change = (samples[:, 100:200].mean(axis=1) - before)[:N_CHANNELS] / 0.5e-9
    assert change == pytest.approx(np.eye(N_CHANNELS)[R1_Z], abs=0.1)
    assert (samples[-2:] > 2).any(axis=1).all() and (samples[-2:] > 2).mean() < 0.1
    assert rig.source.limits.shape == (N_CHANNELS,) and (rig.source.limits > 1e-9).all()


@pytest.mark.slow
def test_a_break_is_told_of_and_then_shows_as_a_gap_of_its_own_length(rig):
    if not rig.cut:
        pytest.skip("nothing can break")
    take(rig.source, 0.1)
    rig.cut()
    with pytest.raises(DeviceLost):
        take(rig.source, 1)
    with pytest.raises(DeviceLost):
        rig.source.start()
    rig.chassis.let_pass(2)
    rig.mend()
    for _ in range(20):
        with contextlib.suppress(DeviceLost):
            rig.source.start()
            break
        rig.chassis.let_pass(0.25)
    first, samples = rig.source.read()
    while first + samples.shape[1] < rig.lab.n_samples - 20:  # what has piled up
        first, samples = rig.source.read()
    assert first + samples.shape[1] == pytest.approx(rig.lab.n_samples, abs=20) and first > 2000


def test_it_may_be_closed_twice(rig):
    rig.source.close()
    rig.source.close()
    assert rig.chassis is None or not rig.chassis.holders
