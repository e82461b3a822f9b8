import json
from pathlib import Path

import mne
import numpy as np
import pytest

from opmctl.analysis.bids import export_bids
from opmctl.analysis.clean import Recipe, clean
from opmctl.analysis.coregistration import coregister
from opmctl.analysis.export import export_fif
from opmctl.analysis.report import make_report
from opmctl.errors import InputError
from opmctl.recording.base import ReadOptions
from opmctl.recording.opening import open_recording
from opmctl.simulation.scan import Plan, simulate
from tests.support.daemons import opmctl
from tests.support.files import only, read_bids, validator_issues
from tests.support.heads import (
    DOME,
    ELP,
    FIDUCIALS,
    HEAD_TO_SCAN,
    HSP,
    SCANNED,
    TABLE,
    TO_HEAD,
    beside,
    cerca,
    rigid,
    ucl,
)
from tests.support.rooms import changed, scenario

SOURCES = {
    "Cerca": cerca(),
    "Cerca in millimetres": cerca(scale=1000),
    "UCL": ucl(),
    "UCL and a head scan": ucl() | HSP,
    "Polhemus and the helmet's landmarks": HSP | ELP,
    "a table with sensors in it": TABLE,
}


@pytest.mark.parametrize("name", SOURCES)
def test_each_source_gives_the_transform_and_it_outlasts_cleaning(tmp_path, name):
    source = open_recording(beside(tmp_path, SOURCES[name]))
    copy = open_recording(clean(source, Recipe(hfc=1), tmp_path / "copy"))
    info = mne.io.read_info(export_fif(copy, tmp_path), verbose="error")
    assert info["dev_head_t"]["trans"] == pytest.approx(TO_HEAD, abs=1e-4)
    assert np.array([p["r"] for p in info["dig"][:3]]) == pytest.approx(
        FIDUCIALS[[1, 0, 2]], abs=1e-5
    )
    if shape := [point["r"] for point in info["dig"] if point["kind"] == 4]:
        assert np.array(shape) == pytest.approx(DOME, abs=1e-5)
    assert bool(shape) != (name in ("UCL", "a table with sensors in it"))
    assert not coregister(copy.layout).problems


def test_a_fif_gives_them_by_option_and_a_file_that_disagrees_is_named(tmp_path):
    donor = export_fif(open_recording(beside(tmp_path / "a", cerca())), tmp_path)
    other = beside(tmp_path / "b", cerca(transform=HEAD_TO_SCAN @ rigid([0, 0, 0], [0, 9, 9])))
    head = coregister(open_recording(other, ReadOptions(landmarks=(donor,))).layout)
    assert head.from_helmet == pytest.approx(TO_HEAD, abs=1e-4) and len(head.shape) == 400
    assert "p_digitisation.xyz puts the helmet" in head.problems[0]


@pytest.mark.parametrize(
    "files, words",
    [
        (cerca(SCANNED[[0, 2, 1]]), "left and right seem to be swapped"),
        (cerca(transform=HEAD_TO_SCAN @ rigid([0, 0, 0], [-20, 0, -20])), "inside the head"),
        (HSP, "Nothing says where the helmet is"),
    ],
)
def test_the_report_draws_them_and_warns(tmp_path, files, words):
    page, verdict = make_report(open_recording(beside(tmp_path, files)))
    assert 'alt="Head and sensors"' in page and any(words in doubt for doubt in verdict.doubts)


def test_with_no_transform_no_head_frame_is_claimed_for_the_sensors(tmp_path):
    info = mne.io.read_info(
        export_fif(open_recording(beside(tmp_path, HSP)), tmp_path), verbose="error"
    )
    assert info["dev_head_t"] is None and len(info["dig"]) == 403
    export_bids(open_recording(beside(tmp_path / "none", {})), tmp_path / "bids")
    frames = json.loads(only(tmp_path / "bids", "*coordsystem.json").read_text())
    assert (
        frames["MEGCoordinateSystem"] == "Other" and "AnatomicalLandmarkCoordinates" not in frames
    )
    export_bids(open_recording(beside(tmp_path / "later", cerca())), tmp_path / "bids")
    frames = json.loads(only(tmp_path / "bids", "*coordsystem.json").read_text())
    assert frames["AnatomicalLandmarkCoordinates"]["NAS"] == pytest.approx([0, 0.09, 0], abs=1e-5)


def test_a_wrong_unit_is_said_and_a_damaged_file_stops_only_the_option(tmp_path, caplog):
    assert coregister(open_recording(beside(tmp_path / "a", ucl(1000, "m"))).layout).problems == []
    assert "should be in m, but its ears are 140 apart. It is read as mm" in caplog.text
    folder = beside(tmp_path / "b", cerca(transform=2 * np.eye(4)))
    assert not open_recording(folder).layout.digitisations and "It is left out" in caplog.text
    with pytest.raises(InputError, match="4 × 4 that turns and shifts"):
        open_recording(folder, ReadOptions(landmarks=(folder / "p_digitisation.xyz",)))


def test_in_a_folder_of_several_recordings_another_s_landmarks_are_not_taken(tmp_path):
    folder = beside(tmp_path, cerca())
    (folder / "p_meg.lvm").write_text("")
    assert not open_recording(only(folder, "*.bin")).layout.digitisations


@pytest.mark.slow
def test_a_finger_scan_with_the_head_askew_localises_from_the_dataset_alone(tmp_path):
    askew = scenario("finger", brain={"offset_mm": [9.0, -12.0, 0.0], "turn_deg": [6.0, 0.0, 8.0]})
    rig = changed("helmet50", "daq", rate_Hz=300.0, block_ms=40.0)
    result = simulate(rig, askew, Plan(0, "hold", 41, tmp_path))
    how = "--to", "bids", "--out", tmp_path / "bids", "--task", "finger", "--session", 1
    path = Path(opmctl("export", result["recording"], *how).stdout.strip())
    errors, warnings = validator_issues(tmp_path / "bids")
    assert not errors and not [warning for warning in warnings if "EVENTS" in warning.split()[0]]
    with mne.use_log_level("error"):
        raw = read_bids(path).pick("mag").load_data().filter(13, 30)
        epochs = mne.Epochs(raw, None, "TRIG1", 0, 2, None)
        both, during, after = (
            mne.compute_covariance(epochs, tmin=a, tmax=b) for a, b in ((0, 2), (0, 1), (1, 2))
        )
        radius, centre, _ = mne.bem.fit_sphere_to_headshape(raw.info, "extra")
        steps = np.arange(-70, 71, 4) / 1000
        grid = np.stack(np.meshgrid(steps, steps, steps[15:]), axis=-1).reshape(-1, 3)
        grid = grid[np.abs(np.linalg.norm(grid, axis=1) - 0.7 * radius) < 0.2 * radius] + centre
        space = mne.setup_volume_source_space(pos={"rr": grid, "nn": grid})
        model = mne.make_forward_solution(
            raw.info, None, space, mne.make_sphere_model(centre, None)
        )
        filters = mne.beamformer.make_lcmv(
            epochs.info, model, both, 0.05, pick_ori="max-power", reduce_rank=True
        )
        during, after = (
            mne.beamformer.apply_lcmv_cov(c, filters).data[:, 0] for c in (during, after)
        )
    peak = 1000 * grid[np.argmax((after - during) / (after + during))]
    assert len(epochs) == 10 and np.linalg.norm(peak - result["sources_head_mm"]["right motor"]) < 5
    assert np.linalg.norm(peak - result["sources_mm"]["right motor"]) > 8  # in the helmet's frame


def retyped(*changes):
    text = TABLE["landmarks.csv"]
    for old, new in changes:
        text = text.replace(old, new)
    return {"landmarks.csv": text}


def test_slips_of_the_keyboard_in_a_table_are_named(tmp_path, caplog):
    def head(name, files):
        return coregister(open_recording(beside(tmp_path / name, files)).layout)

    assert "not used: S31." in head("sensor", retyped(("S13", "S31"))).problems[0]
    swapped = head("swap", retyped(("S09", "?"), ("S12", "S09"), ("?", "S12")))
    assert swapped.from_helmet is None and "so they are not used" in swapped.problems[0]
    assert (
        head("name", retyped(("NAS", "nasoin"))) is None and "no row for the nasion." in caplog.text
    )
    far = {"landmarks.csv": "name,x,y,z\nnasion,0,900,0\nlpa,-70,0,0\nrpa,70,0,0"}
    assert head("far", far) is None and "6.4 times as far from the ears" in caplog.text
