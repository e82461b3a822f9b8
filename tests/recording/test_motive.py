import csv

import numpy as np
import pytest

from hardware_sim.motion_capture import export_motion
from opmctl.errors import InputError
from opmctl.recording.readers.motive import read_motive
from opmctl.rig.load import load_rig
from opmctl.simulation.scan import Plan, simulate
from tests.support.files import only, real_file
from tests.support.rooms import room, scenario


@pytest.mark.parametrize(
    "name, marker, frames", [("optiTest.csv", 8, 7001), ("sample_optitrack_take.csv", 10, 250)]
)
def test_in_the_real_takes_a_marker_keeps_still_in_the_bodys_frame(name, marker, frames):
    path = real_file(f"motive/{name}")
    rows = [row for row in list(csv.reader(path.read_text().splitlines()))[7:] if row and row[2]]
    markers = np.array([row[marker : marker + 3] for row in rows], dtype=float)
    motion = read_motive(path)
    in_body = np.einsum("nij,ni->nj", motion.rotations, markers - motion.positions)
    assert np.ptp(in_body, axis=0).max() < 1e-5 < 3e-4 < np.ptp(markers, axis=0).max()
    assert motion.times[-1] == pytest.approx((frames - 1) / 120, rel=1e-3)


@pytest.fixture
def take(tmp_path):
    lab = room(scene=scenario("nodding")).lab
    export_motion(lab, 5, 35, tmp_path / "take.csv")
    return tmp_path / "take.csv", lab


def test_gaps_are_bridged_and_long_ones_are_known_for_guesses(take):
    path, lab = take
    motion, times = read_motive(path), np.arange(0, 30, 0.01)
    tracked = motion.tracked(times)
    assert 0.9 < tracked.mean() < 1
    for ours, true in zip(motion.at(times), lab.head.pose(5 + times), strict=True):
        assert np.abs(ours - true)[tracked].max() < 0.01 and np.abs(ours - true).max() < 0.05


def test_other_separators_encodings_and_units_and_a_cut_off_end(take, caplog):
    path, _ = take
    text, clean = path.read_text(), read_motive(path)
    path.write_text(
        text.replace(",", ";").replace(".", ",").replace("Meters", "MILLIMETERS"), encoding="utf-16"
    )
    assert read_motive(path).positions * 1000 == pytest.approx(clean.positions)
    path.write_text(text[:-4])
    assert len(read_motive(path).times) == len(clean.times) - 1 and "cut off" in caplog.text
    path.write_text(text.replace("Length Units", "Colour"))
    with pytest.raises(InputError, match="--motion-units"):
        read_motive(path)


def test_of_two_bodies_one_must_be_named(take):
    path, _ = take
    rows = list(csv.reader(path.read_text().splitlines()))
    rows[2:] = [row + [cell.replace("Helmet", "Wand") for cell in row[2:]] for row in rows[2:]]
    path.write_text("".join(",".join(row) + "\n" for row in rows))
    with pytest.raises(InputError, match=r"Helmet, Wand.*--rigid-body"):
        read_motive(path)
    assert len(read_motive(path, "wand").times) > 3000


@pytest.mark.slow
def test_a_take_moves_the_simulated_head_from_the_start_of_the_scan(take, tmp_path):
    motion = read_motive(take[0])
    plan = Plan(nulling="off", duration=3, out=tmp_path / "out", motion=motion)
    assert simulate(load_rig("cap2"), scenario(), plan)["saturated_fraction"] > 0.3
    again, times = read_motive(only(tmp_path / "out", "*.csv")), np.arange(0, 3, 0.1)
    assert again.at(times)[0] == pytest.approx(motion.at(times)[0], abs=0.003)
