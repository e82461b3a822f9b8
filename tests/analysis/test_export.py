import html
import json
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from opmctl.analysis import export
from opmctl.analysis.bids import export_bids
from opmctl.analysis.clean import Recipe, clean
from opmctl.messages.channels import Block
from opmctl.messages.events import Event
from opmctl.recording.base import ReadOptions
from opmctl.recording.manifest import Label
from opmctl.recording.opening import open_recording
from tests.support.daemons import opmctl
from tests.support.files import only, read_bids, real_file, real_ucl
from tests.support.recordings import layout, record, samples

DATA = samples(3000)
DATA[layout().picks("trigger")] *= 0.03


@pytest.fixture
def recording(tmp_path):
    events = [
        Event(120, "mark", {"text": "eyes: closed"}),
        Event(240, "mark", {"text": "bad\tluck\n"}),
        Event(360, "mark", {"text": "=1+1"}),
        Event(600, "saturation_start", {"channels": ["S01-Z", "S03-Z"]}),
        Event(900, "saturation_end", {"channels": ["S01-Z", "S03-Z"]}),
        Event(5, "bad", {"channels": ["S03-Z"], "bad": True}),
    ]
    blocks = [Block(0, DATA[:, :1200]), Block(1500, DATA[:, 1500:])]
    return open_recording(
        record(tmp_path / "in", blocks, events, Label(participant="Zoë 1", task="rest"))
    )


def test_fif_has_the_samples_geometry_types_bad_channels_and_annotations(recording, tmp_path):
    done = []
    raw = mne.io.read_raw_fif(export.export_fif(recording, tmp_path, done.append), verbose="error")
    kept = layout().picks("meg", "ref", "coil")
    np.testing.assert_allclose(raw.get_data(kept), recording.read(0, 3000)[kept], rtol=1e-6)
    assert raw.info["dev_head_t"] is None and raw.info["dig"] is None
    assert done[-1] == 3000 and raw.info["bads"] == ["S03-Z"]
    assert raw.get_channel_types() == ["mag"] * 13 + ["ref_meg"] * 8 + ["stim"] * 2 + [
        "misc"
    ] * 5 + ["stim"]
    first, channel = raw.info["chs"][0], layout().channels[0]
    assert first["coil_type"] == 8002
    assert [*first["loc"][:3], *first["loc"][9:]] == pytest.approx(
        [*channel.position, *channel.direction]
    )
    assert np.linalg.det(first["loc"][3:].reshape(3, 3)) == pytest.approx(1)
    notes = [
        (round(a["onset"], 3), round(a["duration"], 3), a["description"]) for a in raw.annotations
    ]
    assert notes == [
        (0.1, 0, "eyes: closed"),
        (0.2, 0, "mark bad luck"),
        (0.3, 0, "mark =1+1"),
        (0.5, 0.25, "BAD_saturation"),
        (1.0, 0.25, "BAD_gap"),
    ]
    assert raw.annotations.ch_names[3] == ("S01-Z",)


def test_mne_builds_a_forward_model_from_it(recording, tmp_path):
    info = mne.io.read_info(export.export_fif(recording, tmp_path), verbose="error")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    sphere = mne.make_sphere_model((0, 0, 0), None, verbose="error")
    sources = mne.setup_volume_source_space(pos=20, sphere=(0, 0, 0, 0.07), verbose="error")
    forward = mne.make_forward_solution(info, None, sources, sphere, verbose="error")
    gain = forward["sol"]["data"]
    assert len(gain) == 13 and np.isfinite(gain).all() and np.abs(gain).max() > 1e-5


def test_a_long_one_is_split_nothing_is_overwritten_and_it_reads_back(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "SPLIT_SIZE", "3MB")
    long = open_recording(record(tmp_path / "in", [Block(0, samples(40_000))]))
    first = export.export_fif(long, tmp_path / "out")
    assert len(list(first.parent.iterdir())) == 3
    again = open_recording(first.parent)
    assert again.layout.names("meg", "ref") == long.layout.names("meg", "ref")
    np.testing.assert_allclose(again.read(0, 40_000)[:21], long.read(0, 40_000)[:21], rtol=1e-6)
    assert export.export_fif(long, first.parent) != first and len(list(first.parent.iterdir())) == 6
    in_bids = export_bids(long, tmp_path / "bids")
    assert (
        in_bids.name.endswith("_split-01_meg.fif") and len(list(in_bids.parent.glob("*.fif"))) == 3
    )
    assert read_bids(in_bids).n_times == open_recording(in_bids.parent).n_samples == 40_000


def test_a_second_export_to_bids_is_a_new_run(recording, tmp_path):
    paths = [export_bids(recording, tmp_path / "bids") for _ in "ab"]
    assert [path.name for path in paths] == [f"sub-Zoe1_task-rest_run-{n}_meg.fif" for n in (1, 2)]
    raw = read_bids(paths[0])
    assert raw.info["bads"] == ["S03-Z"] and "eyes: closed" in raw.annotations.description


def test_text_in_any_script_comes_through_bids_and_a_fif_says_what_it_cannot_hold(tmp_path, caplog):
    first, *rest = layout().channels
    named = replace(layout(), channels=(replace(first, name="Ж1"), *rest))
    marks = [
        Event(9, "mark", {"text": "闭眼 {COLON}"}),
        Event(0, "bad", {"channels": ["Ж1"], "bad": True}),
    ]
    label = Label(participant="7", task="手指", operator="Åsa", notes="کمی حرکت")
    source = open_recording(record(tmp_path / "in", [Block(0, DATA)], marks, label, named))
    path = export_bids(source, tmp_path / "bids")
    assert json.loads(path.with_suffix(".json").read_text())["TaskName"] == "手指"
    assert "闭眼" in only(tmp_path / "bids", "*events.tsv").read_text(encoding="utf-8")
    raw = mne.io.read_raw_fif(path, verbose="error")
    assert (
        raw.annotations.extras[0]["text"].startswith("闭眼") and raw.info["experimenter"] == "Åsa"
    )
    assert html.unescape(raw.info["description"]) == "کمی حرکت" and raw.info["bads"] == ["&#1046;1"]
    assert "only Western letters" in caplog.text and "channel name such as Ж1" in caplog.text
    assert open_recording(path).events[1].text.startswith("闭眼")


@pytest.fixture
def full_fif(tmp_path):
    """As MNE writes one, with all that one can say."""
    names = [*(f"L{n}_bz" for n in range(6)), "REF", "EOG", "Cz", "STI 014"]
    info = mne.create_info(names, 500, ["mag"] * 6 + ["ref_meg", "eog", "eeg", "stim"])
    rng = np.random.default_rng(0)
    for channel in info["chs"][:7]:
        axes = Rotation.random(random_state=rng).as_matrix()
        channel.update(loc=np.r_[0.1 * axes[2], axes.ravel()], coil_type=8101, cal=1e-15)
    data = rng.normal(size=(10, 2000)) * np.array([1e-12] * 7 + [1e-5, 1e-5, 0])[:, None]
    data[-1, 400:450], data[-1, 900:950] = 3, 12
    raw = mne.io.RawArray(data, info, first_samp=1234, verbose="error")
    raw.set_meas_date(datetime(2025, 2, 3, 4, 5, 6, tzinfo=UTC))
    points = {"nasion": [0, 0.09, 0], "lpa": [-0.07, 0, 0], "rpa": [0.07, 0, 0]}
    shape = rng.normal(size=(9, 3)) * 0.03
    raw.set_montage(
        mne.channels.make_dig_montage({"Cz": [0, 0, 0.1]}, **points, hsp=shape, coord_frame="head")
    )
    raw.info["dev_head_t"] = mne.transforms.Transform(
        "meg", "head", mne.transforms.translation(0, 0.01, 0.04)
    )
    raw.info.update(line_freq=60, description="pilot", experimenter="X", bads=["L3_bz", "L1_bz"])
    raw.info["subject_info"] = {"his_id": "p9", "sex": 2, "last_name": "X"}
    with mne.use_log_level("error"):
        raw.filter(2, 40).add_proj(
            mne.preprocessing.compute_proj_hfc(raw.info, picks=names[:6])
        ).apply_proj()
    raw.set_annotations(
        mne.Annotations(
            [0.5003, 2],
            [0.3, 0],
            ["BAD_movement", "left"],
            ch_names=[["L0_bz"], []],
            extras=[None, {"rt": -0.4, "value": "=1"}],
        )
    )
    (tmp_path / "in").mkdir()
    raw.save(tmp_path / "in" / "a_raw.fif", verbose="error")
    return tmp_path / "in" / "a_raw.fif"


def assert_same_info(ours, theirs, but=()):
    for key in set(theirs.info) - {"file_id", "meas_id", *but}:
        assert not mne.utils.object_diff(ours.info[key], theirs.info[key]), key
    assert ours.first_samp == theirs.first_samp
    mine, other = ours.annotations, theirs.annotations
    assert [*mine.description, *mine.ch_names] == [*other.description, *other.ch_names]
    assert mine.extras == other.extras
    return np.abs([mine.onset - other.onset, mine.duration - other.duration]).max()


def test_a_fif_comes_through_equal_in_mne_s_eyes(full_fif, tmp_path, caplog):
    theirs, source = mne.io.read_raw_fif(full_fif, verbose="error"), open_recording(full_fif)
    ours = mne.io.read_raw_fif(export.export_fif(source, tmp_path), verbose="error")
    assert assert_same_info(ours, theirs) < 1e-6
    np.testing.assert_allclose(ours.get_data(), theirs.get_data(), rtol=1e-6)
    raw = read_bids(export_bids(source, tmp_path / "bids"))
    assert list(raw.annotations.description) == ["BAD_movement", "code 3", "code 12", "left"]
    assert raw.annotations.onset[1] - raw.first_time == pytest.approx(0.8)
    table = only(tmp_path / "bids", "sub-p9_*events.tsv").read_text().splitlines()
    assert table[0].endswith("\trt\textra_value") and table[-1].endswith("\t-0.4\t%3D1")
    assert "keeps the participant's last_name" in caplog.text


def test_a_helmet_table_that_leaves_sensors_out_says_so(full_fif, tmp_path, caplog):
    (table := tmp_path / "h.csv").write_text("Name,Px,Py,Pz,Ox,Oy,Oz\nL0_bz,0,0,0.1,0,0,1")
    open_recording(full_fif, ReadOptions(helmet=table))
    assert "which keep their places: L1_bz, L2_bz" in caplog.text


def test_so_does_a_cleaned_copy_which_says_what_was_done(full_fif, tmp_path):
    copy = open_recording(clean(open_recording(full_fif), Recipe(lines=[60]), tmp_path / "copy"))
    path = export_bids(copy, tmp_path / "bids")
    ours, theirs = (mne.io.read_raw_fif(file, verbose="error") for file in (path, full_fif))
    assert assert_same_info(ours, theirs, but=["description"]) < 1 / 500
    filters = json.loads(path.with_suffix(".json").read_text())["SoftwareFilters"]
    assert filters["line"] == {"hertz": [60]} and filters["band"]["lowpass_Hz"] == 40
    assert open_recording(path).layout.cleaning == copy.layout.cleaning


@pytest.mark.slow
def test_every_option_acts_or_says_that_it_does_not(full_fif, tmp_path):
    label = "--participant", "sub-07", "--task", "finger", "--session", "b", "--run", 4
    done = opmctl(
        "export",
        full_fif,
        "--to",
        "fif",
        "--out",
        tmp_path,
        *label,
        "--mains",
        50,
        "--precision",
        "double",
    )
    assert Path(done.stdout.strip()).name == "sub-07_ses-b_task-finger_run-004_raw.fif"
    assert mne.io.read_info(done.stdout.strip(), verbose="error")["line_freq"] == 50
    assert (
        "60 Hz, but --mains is obeyed" in done.stderr and "--precision has no effect" in done.stderr
    )
    assert "Exporting: 100%" in done.stderr


@pytest.mark.parametrize("source", ["cerca-noise", "quspin-lvm", "ucl"])
def test_other_labs_real_files_export(tmp_path, source):
    recording = open_recording(
        real_ucl(tmp_path / "in")[0] if source == "ucl" else real_file(source)
    )
    raw = mne.io.read_raw_fif(export_bids(recording, tmp_path / "out"), verbose="error")
    kept = recording.layout.picks("meg", "ref", "other")
    whole = recording.read(0, recording.n_samples)
    np.testing.assert_allclose(raw.get_data(kept), whole[kept], rtol=1e-6)
    assert raw.info["line_freq"] == (50 if source == "ucl" else None)
    assert (raw.info["meas_date"] is None) == (source == "ucl")
