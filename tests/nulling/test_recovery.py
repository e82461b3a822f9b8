"""The field leaves the references' range, and is found again."""

import numpy as np
import pytest

from hardware_sim import truth
from opmctl import CommandRefused
from opmctl.daemon.monitor import Monitor
from opmctl.simulation.scan import Plan, simulate
from tests.support.daemons import opmctl
from tests.support.files import only
from tests.support.hardware import on_ni_and_quspin, small_rig
from tests.support.rooms import changed, disturb, off_nT, room, scenario, stored_calibration

pytestmark = pytest.mark.slow


def nulled(mode, rig=None):
    return room(rig or small_rig(), calibration=stored_calibration()).null(mode)


@pytest.mark.parametrize(
    "step, seconds", [((-9, 11, 4), 2.5), ((0, 0, -5), 2.5), ((14, 0, 0), 20), ((-15, -9, 12), 20)]
)
def test_tracking_finds_it_again_and_leaves_the_scalp_sensors_zeros(step, seconds):
    run = nulled("track")
    first, zeros = len(run.states), run.lab.sensors.onboard.bias[:3].copy()
    disturb(run, *step)
    run.run(0.4)
    run.until(lambda: run.controller.state == "track", seconds)
    assert run.states[first:] == ["recovering", "settling", "track"] and off_nT(run) < 0.1
    assert [alarm.details["name"] for alarm in run.events("alarm")] == ["field_lost"]
    assert not run.alarms and np.array_equal(run.lab.sensors.onboard.bias[:3], zeros)


def test_in_hold_it_alarms_and_offers_to_recover():
    run = nulled("hold")
    disturb(run, -5, 2, 0)
    assert np.ptp(run.run(1)[-5:], axis=1).max() == 0
    assert list(run.alarms) == ["field_lost"] and "null recover" in run.alarms["field_lost"]
    run.controller.recover()
    run.settle().run(0.1)
    assert run.controller.state == "hold" and not run.alarms and off_nT(run) < 0.1
    run.controller.off()
    with pytest.raises(CommandRefused, match="Null the room first"):
        run.settle().controller.recover()


def test_hold_given_during_a_recovery_is_what_it_ends_in():
    run = nulled("track")
    disturb(run, -8, 0, 0)
    run.until(lambda: run.controller.state == "recovering")
    run.controller.set_mode("hold")
    assert run.settle().controller.state == "hold" and off_nT(run) < 0.1


@pytest.mark.parametrize("signs", [[0, 0, 0, 0, 0], [1, -1, 1, 1, 1]])
def test_an_amplifier_that_is_off_or_a_reversed_lead_is_not_chased(signs):
    run = nulled("track")
    good, first, drive = run.controller.currents, len(run.ticks), run.lab.drive
    run.lab.drive = lambda volts: drive(volts * signs)
    run.run(0.4)
    run.settle()
    assert run.controller.state == "hold" and "check their amplifier" in run.alarms["nulling"]
    assert np.abs(run.data(first)[-5:-2] - good[:3, None]).max() * 1.3e3 < 7  # nT
    assert np.abs(run.controller.currents - good)[:3].max() * 1.3e3 < 1.5
    run.lab.drive = drive
    run.controller.set_mode("track")
    run.run(0.1)
    assert run.settle().controller.state == "track" and off_nT(run) < 0.1
    run.run(0.1)
    assert not run.alarms


def test_every_channel_that_has_folded_back_is_flagged_when_the_amplifier_is_switched_off():
    run = room(changed("helmet50", "daq", block_ms=20.0)).null("hold")
    monitor, scalp = Monitor(run.loop), set(run.loop.layout.names("meg"))
    run.lab.drive(np.zeros(12))
    run.lab.drive = lambda volts: None
    for command in (None, lambda: run.controller.set_currents({"Bx": 0.0}), run.controller.off):
        command and command()
        data = run.run(0.7)
        for tick in run.ticks[-30:]:
            monitor.observe(tick)
        assert (np.abs(data[:50]).max(axis=1) < 1.5e-9).sum() > 3  # these look healthy
        assert scalp <= set(monitor.status().saturated)


def test_the_recording_marks_the_span_and_so_does_its_export(tmp_path):
    mne = pytest.importorskip("mne")
    door = {**scenario("door").model_dump()["steps"][0], "duration_s": [0.01, 0.01]}
    result = simulate(small_rig(), scenario(steps=[door]), Plan(1, "track", 40, tmp_path))
    assert result["state"] == "track" and 4 < result["worst_head_rms_nT"] < 20
    opmctl("export", result["recording"], "--to", "fif", "--out", tmp_path / "out")
    marks = mne.io.read_raw_fif(only(tmp_path / "out", "*.fif"), verbose="error").annotations
    start, _ = room(scene=scenario(steps=[door])).lab.room.steps[0].spans(70)[1]
    lost = marks[marks.description == "BAD_field_lost"]
    assert lost.onset[0] == pytest.approx(start - result["null_time_s"], abs=0.2)
    assert 0.1 < lost.duration[0] < 15


def test_traffic_is_nulled_and_tracked_through_the_ni_and_quspin_drivers(tmp_path):
    with on_ni_and_quspin(tmp_path, small_rig(), scene=scenario("traffic"), warm_up_s=0) as run:
        run.controller.start("track")
        run.until(lambda: run.controller.state in ("track", "steady", "hold", "fault"), 300)
        before, saturation = run.states, truth.SaturationCount(run.lab)
        run.run(30)
    assert before[-1] == "track" and run.states == before and not run.alarms
    assert saturation.fraction == 0 and off_nT(run) < 0.15


def test_recovering_a_field_that_is_not_lost_spoils_no_data():
    run = nulled("hold")
    first = len(run.states)
    run.controller.recover()
    assert np.ptp(run.run(0.3)[-5:], axis=1).max() == 0
    assert not run.states[first:] and not run.events("alarm")
    assert "not lost" in run.events("notice")[-1].details["message"]
