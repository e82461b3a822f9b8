"""A reference whose cable is pulled out leaves an offset and the converter's noise."""

import numpy as np
import pytest

from hardware_sim import truth
from tests.support.hardware import small_rig
from tests.support.rooms import disturb, off_nT, room, scenario, stored_calibration

pytestmark = pytest.mark.slow

ROWS = {"R1": [13, 14], "R2": [15, 16], "R4-Y": [19], "all": range(13, 21)}
NOISY_INPUTS = scenario(converters={"noise_mV": 3.0})  # which hides the loss of a sensor's noise


def unplug(run, rows, volts, seconds=5):
    """Returns how far the field at the centre went, and how far off it ended, in nT."""
    run.lab.inputs.unplugged = dict.fromkeys(rows, volts)
    start, distances = truth.true_field(run.lab, np.zeros((1, 3))), []
    for _ in range(round(seconds / 0.02)):
        run.run(0.02)
        distances.append(np.linalg.norm(truth.true_field(run.lab, np.zeros((1, 3))) - start) * 1e9)
    return max(distances), distances[-1]


@pytest.mark.parametrize(
    "name, volts, scene",
    [
        ("R2", 0.0, None),
        ("R2", 0.1, None),
        ("R1", -3.9, None),
        ("R4-Y", 3.0, None),
        ("R4-Y", -0.02, NOISY_INPUTS),
        ("R2", -0.06, scenario("noisy")),
    ],
)
def test_it_is_named_the_field_stays_and_the_others_go_on_tracking(name, volts, scene):
    run = room(scene=scene, calibration=stored_calibration()).null("track")
    run.run(1)
    furthest, left = unplug(run, ROWS[name], volts)
    named = [n for n in run.loop.layout.names("ref") if n in run.alarms["references"]]
    assert named == [n for n in run.loop.layout.names("ref") if n.startswith(name)]
    assert furthest < 1 and left < 0.2 and list(run.alarms) == ["references"]
    disturb(run, 0.5, 0.5, 0.5)
    run.run(1)
    assert run.controller.state == "track" and off_nT(run) < 0.2
    if scene is not NOISY_INPUTS:
        run.lab.inputs.unplugged = {}
        run.until(lambda: not run.alarms and run.ticks[-1].nulling.nulled, 6)


def test_when_all_die_alike_only_the_scalp_sensors_can_tell():
    run = room(scene=NOISY_INPUTS, calibration=stored_calibration()).null("track")
    run.run(1)
    furthest, _ = unplug(run, ROWS["all"], 0.03, 4)
    assert furthest < 1.2 and "coils are held" in run.alarms["references"]
    assert not run.ticks[-1].nulling.nulled and np.ptp(run.run(1)[-5:], axis=1).max() == 0


def test_in_hold_it_is_named_and_the_coils_do_not_stir():
    run = room(small_rig(), calibration=stored_calibration()).null("hold")
    run.lab.inputs.unplugged = {5: 0.02}
    assert np.ptp(run.run(2)[-5:], axis=1).max() == 0
    assert "R2-Y (silent" in run.alarms["references"] and not run.ticks[-1].nulling.nulled


def test_a_coil_that_is_cut_off_is_blamed_and_not_the_references_that_see_only_it():
    run = room(scene=scenario(room={"field_nT": [22.0, 0.0, 6.0]})).null("track")
    drive = run.lab.drive
    run.lab.drive = lambda volts: drive(volts * [1, 0, 1, 1, 1])
    disturb(run, 0, 0.6, 0)
    run.run(6)
    assert "no longer fits coil By" in run.alarms["unstable"] and "references" not in run.alarms
    assert run.controller.state == "hold" and abs(run.controller.currents[1]) < 1e-3
