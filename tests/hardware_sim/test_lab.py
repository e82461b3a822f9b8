import csv

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hardware_sim import truth
from hardware_sim.motion_capture import export_motion
from opmctl.devices.simulated_lab import load_scenario
from opmctl.errors import InputError
from tests.support.rooms import room, scenario


def test_samples_do_not_depend_on_the_size_of_the_reads():
    whole = room(scene=scenario("nodding")).lab.sample(1500)
    lab = room(scene=scenario("nodding")).lab
    pieces = np.hstack([lab.sample(n) for n in [1, 7, 292, 3, 1197]])
    assert np.abs(whole - pieces).max() < 1e-9


def test_nor_do_they_or_the_score_while_sensors_zero_and_calibrate_and_the_coils_lag():
    def take(sizes):
        lab = room(scene=scenario("nodding", coils={"lagging_share": 0.2})).lab
        score = truth.HeadField(lab)
        lab.drive(np.ones(5))
        lab.sensors.onboard.set_zeroing(range(17), True)
        volts = [lab.sample(n) for n in sizes * 3]
        lab.sensors.onboard.calibrate(range(17))
        return np.hstack(volts + [lab.sample(n) for n in sizes * 2]), score.rms

    (volts, rms), (in_strides, rms_in_strides) = take([650, 350]), take([5] * 200)
    assert np.abs(volts - in_strides).max() < 1e-9 and 0 < np.abs(volts[:17, -1]).min() < 4
    assert rms == pytest.approx(rms_in_strides, rel=1e-6, abs=0) and len(rms) == 1001


def test_a_write_shows_after_the_coil_and_sensor_delays_and_then_holds():
    weak = scenario(room={"field_nT": [0.0] * 3, "dbx_dz_nT_per_m": 0.0})
    still, driven = room(scene=weak).lab, room(scene=weak).lab
    driven.drive(np.array([0.1, 0, 0, 0, 0]))
    change = np.abs(driven.sample(100) - still.sample(100))[14]  # R1, along x
    assert np.argmax(change > 1e-6) == 1 + 3
    assert change[50:] == pytest.approx(change[-1], rel=0.01) and change[-1] > 0.5


def test_a_moving_sensor_reads_the_true_field_along_its_moving_axis():
    exact = {"direction_sd_deg": 0.0, "crosstalk_percent": 0.0, "zero_offset_sd_nT": 0.0}
    lab = room(scene=scenario("nodding", sensors=exact, room={"mains_rms_pT": 0.0})).lab
    lab.drive(np.array([1.0, -2, 0.5, 1, 3]))
    lab.sample(3003)
    spec = lab.equipment.sensors[4]
    (origin,), (axes,) = lab.head.pose(np.array([3.002]))
    field = truth.true_field(lab, (origin + axes @ spec.position)[None])[0]
    assert lab.sensors.cell[4, 2, -1] == pytest.approx(field @ axes @ spec.axes["Z"], abs=5e-13)


def test_the_rms_at_the_head_matches_the_formula_for_a_pure_gradient():
    nothing = dict.fromkeys(scenario().room.model_dump(), 0.0) | {"field_nT": [0.0] * 3}
    lab = room(scene=scenario(room=nothing | {"dbx_dz_nT_per_m": 10.0}, drift={"rms_pT": 0.0})).lab
    score = truth.score(lab)
    assert (score.centre, score.dbx_dz * 1e9) == pytest.approx((0, 10))
    assert score.head_rms * 1e9 == pytest.approx(10 * np.sqrt(2 / 5) * 0.1)
    assert truth.best_head_rms(lab) < 0.01 * score.head_rms


def test_triggers_pulse_with_noise_and_slow_edges():
    lines = room().lab.sample(4000)[-2:]
    assert lines[np.abs(lines) < 0.15].std() == pytest.approx(0.035, rel=0.05)
    assert np.median(lines[lines > 4]) == pytest.approx(5, abs=0.01)
    assert ((lines > 1) & (lines < 4)).sum() == 12  # a sample in each edge
    assert (lines > 2.5).sum(axis=1) == pytest.approx([200, 100], abs=4)


def test_motion_capture_has_its_noise_and_gaps(tmp_path):
    lab = room(scene=scenario("nodding")).lab
    export_motion(lab, 10, 130, tmp_path / "take.csv")
    rows = list(csv.reader((tmp_path / "take.csv").read_text().splitlines()))[7:]
    seen = np.array([row for row in rows if row[2]], dtype=float)
    assert len(rows) == 120 * 120 + 1 and 0.95 < len(seen) / len(rows) < 1
    origins, axes = lab.head.pose(10 + seen[:, 1])
    turn = Rotation.from_quat(seen[:, 2:6]) * Rotation.from_matrix(axes).inv()
    assert (seen[:, 6:] - origins).std() == pytest.approx(0.2e-3, rel=0.05)
    assert turn.as_rotvec(degrees=True).std() == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize(
    "text, words",
    [
        ("[interference]\nvibration_nT = [0.1, 0.2]", "both vibration_lines and vibration_nT"),
        ("[steps]\nsize_nT = [1, 2]", r"write \[\[steps\]\]"),
    ],
)
def test_a_scenario_that_would_not_do_what_was_meant_is_refused(tmp_path, text, words):
    (path := tmp_path / "room.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        load_scenario(str(path))
