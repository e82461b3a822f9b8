"""One seed of each hard room, and the ends of their ranges. scripts/bench_rooms.py has twenty."""

import numpy as np
import pytest

from hardware_sim import truth
from opmctl.commissioning.session import phasors
from opmctl.rig.wiring import reference_channels
from tests.support.hardware import small_rig
from tests.support.rooms import changed, disturb, off_nT, room, scenario, stored_calibration

pytestmark = pytest.mark.slow


def tracking(scene, rig="wearable13", calibration=None):
    run = room(rig, scene, calibration=calibration)
    run.controller.start("track")
    run.until(lambda: run.controller.state in ("track", "steady", "hold", "fault"), 200)
    return run


def assert_untroubled(run, seconds):
    before, saturation = run.states, truth.SaturationCount(run.lab)
    data = run.run(seconds)
    assert before[-1] == "track" and run.states == before
    assert not run.events("alarm") and not run.events("notice") and saturation.fraction == 0
    return data


def ramp(run, nanotesla, seconds):
    """From now, straight, as a room that is not the simulator's own might do it."""
    start, terms = run.lab.time + 0.2, np.array([*nanotesla, 0, 0, 0, 0, 0]) * 1e-9
    run.lab.room.steps.append(
        lambda times: np.outer(terms, np.clip((times - start) / seconds, 0, 1))
    )


def true_matrix(run):
    channels = reference_channels(run.rig)
    fields = run.lab.coils.patterns(np.array([channel.position for channel in channels]))
    return np.einsum("ci,cik->ck", [channel.direction for channel in channels], fields)


def test_in_the_noisiest_room_it_tracks_and_leaves_the_mains_alone():
    worst = {"mains_peak_nT": [0.4, 0.4], "vibration_nT": [0.15, 0.15]}
    run = tracking(scenario("noisy", interference=worst), calibration=stored_calibration())
    currents = assert_untroubled(run, 8)[-5:-2]
    made = phasors(currents, np.array([run.lab.room.interference.mains_hz]), 1000) * 1.3e-6
    assert np.linalg.norm(made) < 0.02 * 0.4e-9


def test_lifts_and_trams_are_ridden_out_while_the_head_nods():
    often = [{**kind, "interval_s": 12.0} for kind in scenario("traffic").model_dump()["steps"]]
    run = tracking(scenario("nodding", steps=often))
    assert_untroubled(run, 25)


@pytest.mark.parametrize("nanotesla, seconds", [((0, 0, 3), 0.2), ((3, 0, 5), 4)])
def test_the_loop_s_answer_to_a_straight_ramp_is_not_taken_for_a_fault(nanotesla, seconds):
    run = tracking(scenario(), calibration=stored_calibration())
    ramp(run, nanotesla, seconds)
    assert_untroubled(run, seconds + 1)
    assert off_nT(run) < 0.1


ENDS = {
    "strong coils": scenario("walls", coils={"strength_ratio": [8.0, 8.0], "lag_s": [0.5, 0.5]}),
    "weak coils": scenario(
        coils={"strength_ratio": [0.2, 0.2]}, room={"field_nT": [6.0, 3.0, 2.0]}
    ),
    "slowest amplifier": scenario("slow-coils", coils={"low_pass_Hz": [0.5, 0.5]}),
    "slow sensors": scenario("slow-sensors"),
    "quick sensors at their top speed": scenario(
        "slow-sensors", sensors={"reading_lags_s": [0.3, 0.3]}
    ),
}


@pytest.mark.parametrize("name", ENDS)
def test_a_rig_that_is_not_as_its_file_says_is_nulled_and_tracked(name):
    run = tracking(ENDS[name], small_rig())
    scalp = assert_untroubled(run, 3)[:3]
    assert off_nT(run) < 0.1 and np.abs(scalp).max() < 0.3e-9
    true = true_matrix(run)
    assert (
        np.abs((run.controller.calibration.matrix - true) / np.abs(true).max(axis=0)).max() < 0.15
    )
    # The probes have followed the coils' strength.
    measuring = run.data()[-5:, : run.events("state")[1].sample]
    assert np.abs(true @ measuring).max() < 10e-9
    disturb(run, 0.5, -0.5, 0.5)
    assert_untroubled(run, 3)
    assert off_nT(run) < 0.1


def test_a_coil_too_weak_for_the_room_is_named_and_no_reference_is_blamed():
    run = tracking(scenario(coils={"strength_ratio": [0.35, 0.35]}), small_rig())
    assert run.controller.state == "steady" and list(run.alarms) == ["coil_limit"]


def test_fixed_gains_that_a_slow_amplifier_cannot_take_are_refused_before_they_ring():
    run = room(small_rig(), ENDS["slowest amplifier"]).null("hold")
    held = run.controller.currents
    run.controller.set_gains({"kp": 0.0, "ki_per_s": 60.0})
    run.controller.set_mode("track")
    run.run(0.5)
    assert run.controller.state == "hold" and "Lower the gains: kp = " in run.alarms["unstable"]
    assert np.array_equal(run.controller.currents, held)


@pytest.mark.parametrize("at", [4.5, 8.0, 12.2])
def test_a_step_of_a_coil_that_was_disturbed_is_measured_again(at):
    run = room(small_rig())
    run.controller.start()
    run.run(at)
    ramp(run, (2, -1.5, 1), 0.3)
    run.until(lambda: run.controller.state == "nulling")
    (stored,) = run.events("calibration")
    found, clean = run.controller.calibration.matrix, stored_calibration().matrix
    assert np.abs((found - clean) / np.abs(clean).max(axis=0)).max() < 0.06
    assert stored.details["calibration"]["misfit"] < 0.04


def test_a_room_that_never_keeps_still_leaves_no_calibration_stored():
    restless = [{"size_nT": [1.0, 2.0], "duration_s": [0.2, 0.4], "interval_s": 1.0}]
    run = room(changed(small_rig(), "daq", block_ms=25.0), scenario(steps=restless))
    run.controller.start()
    run.until(lambda: run.controller.state != "measuring", 300)
    assert (
        not run.events("calibration") and "not stored" in run.events("notice")[0].details["message"]
    )


@pytest.mark.parametrize("stage", ["zeroing", "calibrating", "verifying"])
def test_a_step_in_the_room_late_in_nulling_spoils_neither_zeros_nor_gains(stage):
    run = room(small_rig(), calibration=stored_calibration())
    run.controller.start("hold")
    run.until(lambda: run.controller.state == stage)
    run.run(0.5)
    disturb(run, -4, 6, 3)
    run.settle()
    assert run.controller.state == "hold" and not run.events("alarm") and off_nT(run) < 0.1
    assert np.abs(run.run(0.2)[:3]).max() < 0.4e-9
    onboard = run.lab.sensors.onboard
    assert (onboard.gain / onboard._gain_error)[:3] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("calibrated", [False, True])
def test_the_field_before_nulling_is_what_the_console_showed(calibrated):
    rig = changed("cap2", "daq", block_ms=10.0)
    run = room(rig, calibration=room(rig).null().controller.calibration if calibrated else None)
    run.run(5)
    shown = np.mean([tick.nulling.residuals for tick in run.ticks[-100:]], axis=0) * 1e9
    run.null()
    before = [pair[0] for pair in run.events("nulled")[0].details["terms"].values()]
    assert before == pytest.approx(shown, abs=0.25)
