import numpy as np
import pytest

from hardware_sim import truth
from opmctl.errors import CommandRefused
from opmctl.nulling.calibration import Calibration
from opmctl.rig.load import load_rig
from opmctl.rig.wiring import reference_channels
from tests.support.files import edited_rig
from tests.support.rooms import centre_nT, room, scenario

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def nulled():
    return room().null()


@pytest.fixture
def stored(nulled):
    return Calibration(**nulled.events("calibration")[0].details["calibration"])


def test_it_goes_through_its_stages_and_leaves_the_sensors_zeroed(nulled):
    assert nulled.states == ["measuring", "nulling", "zeroing", "calibrating", "verifying", "hold"]
    assert centre_nT(nulled) < 0.6 and not nulled.alarms
    assert np.abs(nulled.run(1)[:21]).max() < 0.1e-9


def test_the_measured_matrix_is_the_true_one(nulled, stored):
    channels = reference_channels(nulled.rig)
    fields = nulled.lab.coils.patterns(np.array([channel.position for channel in channels]))
    true = np.einsum("ci,cik->ck", [channel.direction for channel in channels], fields)
    assert np.abs((stored.matrix - true) / np.abs(true).max(axis=0)).max() < 0.12
    assert stored.reading_lag_s == pytest.approx(0.5, rel=0.2)


def test_currents_stay_within_their_limits_and_slew(nulled):
    currents = nulled.data()[-5:, ::5] * 1e3
    for coil, milliamps in zip(nulled.rig.coils, currents, strict=True):
        assert np.abs(milliamps).max() <= coil.limit_mA
        assert np.abs(np.diff(milliamps)).max() <= coil.slew_mA_per_s * 0.005 * (1 + 1e-9)


def test_residuals_show_the_room_before_nulling_and_next_to_nothing_after(nulled):
    idle = room()
    idle.run(5)
    status = idle.ticks[-1].nulling
    assert status.residuals[:4] * 1e9 == pytest.approx([22, 8, 6, 10], abs=3)
    assert status.blinded and not idle.controller.currents.any()
    assert np.abs(nulled.ticks[-1].nulling.residuals).max() < 0.15e-9


def test_a_stored_calibration_is_checked_and_used(stored):
    run = room(calibration=stored).null()
    assert run.states[:2] == ["checking", "nulling"] and centre_nT(run) < 0.6


@pytest.mark.parametrize("change", ["reversed", "swapped", "weakened"])
def test_a_stored_calibration_that_no_longer_fits_is_measured_again(stored, change):
    matrix = stored.matrix
    if change == "swapped":
        matrix[:, [0, 2]] = matrix[:, [2, 0]]
    else:
        matrix[:, 4] *= -1 if change == "reversed" else 2
    run = room(calibration=Calibration.of(load_rig("wearable13"), matrix, 0.5)).null()
    assert run.states[:3] == ["checking", "measuring", "nulling"]
    assert run.events("calibration_stale") and centre_nT(run) < 0.6


@pytest.mark.parametrize("use_stored", [False, True])
def test_a_dead_coil_is_named_and_the_coils_go_back_to_zero(stored, use_stored):
    scene = scenario(coils={"disconnected": ["dBz/dz"]})
    run = room(scene=scene, calibration=stored if use_stored else None).null()
    assert run.controller.state == "fault" and not run.controller.currents.any()
    assert "No response from coil dBz/dz." in run.alarms["nulling"]


def test_references_that_cannot_tell_two_coils_apart_are_reported_before_any_current(tmp_path):
    one_side = [(f"[-150, {y}, -150]", f"[-150, {y}, 140]") for y in (8, -8)]
    run = room(edited_rig(tmp_path, *one_side)).null()
    assert run.controller.state == "fault" and not run.data()[-5:].any()
    assert all(name in run.alarms["nulling"] for name in ["apart", "Bx", "dBx/dz", "Bz"])
    assert "By" not in run.alarms["nulling"]


def test_two_outputs_that_make_the_same_field_are_found_by_measuring():
    run = room()
    drive = run.lab.drive
    run.lab.drive = lambda v: drive(np.array([v[0] + v[1], 0, *v[2:]]))
    assert "cannot tell coils Bx and By apart" in run.null().alarms["nulling"]


def test_silent_references_are_named():
    run = room()
    readings = run.lab.sensors.onboard.readings
    run.lab.sensors.onboard.readings = lambda: (
        readings() * np.where(np.arange(17) > 14, np.nan, 1)[:, None]
    )
    assert "R3-Y, R3-Z, R4-Y, R4-Z (stale" in run.null().alarms["nulling"]


def test_a_coil_that_is_too_weak_is_named_and_the_others_still_null(tmp_path):
    run = room(edited_rig(tmp_path, ("limit_mA = 38", "limit_mA = 10"))).null("track")
    assert run.controller.state == "steady" and not run.ticks[-1].nulling.nulled
    assert "Coil Bx reached its limit" in run.alarms["coil_limit"]
    run.run(2)
    assert abs(run.controller.currents[0]) == pytest.approx(0.010)
    field = truth.true_field(run.lab, np.zeros((1, 3)))[0] * 1e9
    assert field[0] > 5 and np.abs(field[1:]).max() < 0.7


@pytest.mark.parametrize("lag", [0.15, 1.2])
def test_it_copes_with_sensors_that_are_quicker_or_slower_than_expected(lag):
    run = room(scene=scenario(sensors={"reading_lag_s": lag})).null()
    assert run.controller.state == "hold" and not run.alarms and centre_nT(run) < 0.6


def test_tracking_takes_out_the_drift_that_holding_leaves():
    wander = {}
    for mode in ("hold", "track"):
        run = room(scene=scenario("drifting")).null(mode)
        run.run(2)
        fields = []
        for _ in range(40):
            run.run(0.5)
            fields.append(truth.true_field(run.lab, np.zeros((1, 3)))[0])
        wander[mode] = np.linalg.norm(np.std(fields, axis=0))
    assert wander["track"] < 0.15 * wander["hold"]


def test_there_is_no_jump_between_hold_and_track():
    run = room(scene=scenario("drifting")).null("hold")
    run.run(15)
    assert np.abs(run.ticks[-1].nulling.residuals[:3]).max() > 0.1e-9
    first = len(run.ticks) - 1
    for mode in ("track", "hold", "track"):
        run.controller.set_mode(mode)
        currents = run.run(2)[-5:]
        assert (np.ptp(currents, axis=1).max() == 0) == (mode == "hold")
    picotesla_per_block = np.abs(np.diff(run.data(first)[-5:-2])) * 1.3e-6 * 1e12
    assert picotesla_per_block.max() < 10
    assert np.abs(run.ticks[-1].nulling.residuals[:3]).max() < 0.03e-9


def test_off_ramps_down_and_nulling_can_start_again(stored):
    run = room(calibration=stored).null()
    run.controller.off()
    run.settle().run(3)
    assert run.states[-2:] == ["ramping", "off"] and centre_nT(run) > 24
    assert run.ticks[-1].nulling.blinded
    assert centre_nT(run.null()) < 0.6


def test_commands_that_make_no_sense_now_are_refused_with_the_mend():
    run = room()
    with pytest.raises(CommandRefused, match="null start"):
        run.controller.set_mode("track")
    run.controller.start()
    with pytest.raises(CommandRefused, match="Busy measuring"):
        run.controller.start()
    run.controller.set_mode("track")
    assert run.settle().controller.state == "track"


def test_a_rig_with_no_coils_zeroes_its_sensors_and_acquires():
    run = room("mobile90", scenario(room=scenario("walking").room.model_dump())).null()
    assert run.states == ["zeroing", "calibrating", "off"]
    assert np.abs(run.run(0.2)[:90]).max() < 0.1e-9
    with pytest.raises(CommandRefused, match="no coils"):
        run.controller.set_mode("hold")


def test_currents_set_by_hand_are_reached_within_the_slew_and_too_much_is_refused():
    run = room()
    run.controller.set_currents({"Bx": 5.0})
    run.controller.set_currents({"By": -2.0})
    run.run(0.2)
    assert run.controller.state == "manual"
    assert run.controller.currents * 1e3 == pytest.approx([5, -2, 0, 0, 0])
    for wrong, words in [({"Bx": 38.1}, "at most 38"), ({"Bq": 1.0}, "no coil")]:
        with pytest.raises(CommandRefused, match=words):
            run.controller.set_currents(wrong)
