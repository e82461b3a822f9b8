"""Rigs whose sensors are run from the vendor's own program."""

import numpy as np
import pytest

from opmctl.devices.daq import daq_devices
from opmctl.devices.quspin.driver import QuSpin
from opmctl.devices.simulated import SimulatedDaq
from opmctl.devices.simulated_lab import build_lab
from opmctl.errors import CommandRefused
from opmctl.loop.loop import Loop
from opmctl.rig.load import load_rig
from tests.support.hardware import on_ni_and_quspin
from tests.support.rooms import Stepper, centre_nT, scenario, stored_calibration

pytestmark = pytest.mark.slow


@pytest.fixture
def run():
    rig = load_rig("wearable13")
    lab = build_lab(rig, scenario(), 1)
    run = Stepper(Loop(daq_devices(rig, SimulatedDaq(rig, lab, False), QuSpin(rig))), lab)
    run.controller.start("track")
    return run


def operate(run, sign):
    """Do as each prompt says. With no `sign`, give no readings. Returns how many prompts came."""
    bank, everyone = run.lab.sensors, range(17)
    for count in range(10):
        run.step()
        run.until(lambda: run.controller.state in ("waiting", "track", "steady", "fault"))
        if run.controller.state != "waiting":
            return count
        bank.onboard.set_zeroing(everyone, True)
        run.run(5)
        shown = bank.onboard.readings()[bank.sensor_of, bank.axis_of][13:] * 1e9
        bank.onboard.set_zeroing(everyone, False)
        bank.onboard.calibrate(everyone)
        run.run(1.5)
        asked = run.ticks[-1].nulling.prompt.channels if sign else ()
        run.controller.confirm(
            {name: sign * value for name, value in zip(asked, shown, strict=False)}
        )
    raise AssertionError("the prompts never end")


def test_typed_readings_null_the_room_in_a_few_rounds(run):
    assert operate(run, 1) <= 5
    assert np.abs(run.run(2)[:21]).max() < 0.1e-9
    assert run.controller.state == "track" and not run.alarms and centre_nT(run) < 0.6


def test_without_readings_it_tracks_drift_and_says_that_the_room_is_not_nulled(run):
    assert operate(run, None) == 2
    assert (
        run.controller.state == "steady" and "static field is not nulled" in run.alarms["nulling"]
    )
    assert centre_nT(run) > 24


def test_readings_of_the_wrong_sign_are_noticed_and_the_currents_taken_back(run):
    operate(run, -1)
    assert "opposite sign" in run.alarms["nulling"] and not run.controller.currents.any()


def test_only_a_whole_answer_to_a_prompt_is_taken(run):
    with pytest.raises(CommandRefused, match="each of R1-Y, R1-Z"):
        run.controller.confirm({"R1-Y": 1.0})
    run.controller.off()
    with pytest.raises(CommandRefused, match="Nothing is waiting"):
        run.controller.confirm({})


def test_with_only_the_references_on_serial_lines_there_is_one_prompt_at_the_end(tmp_path):
    rig = load_rig("ni-example")
    rig.sensors[:13] = [s.model_copy(update={"serial_port": None}) for s in rig.sensors[:13]]
    with on_ni_and_quspin(tmp_path, rig, stored_calibration(), warm_up_s=0) as run:
        run.controller.start()
        run.until(lambda: run.controller.state == "waiting")
        assert centre_nT(run) < 0.6 and "S01, S02" in run.ticks[-1].nulling.prompt.text
        run.controller.confirm({})
        assert run.settle().controller.state == "hold" and not run.rack.modules[0].received
