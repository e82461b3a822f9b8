import json
import os
import subprocess
import sys
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pytest

from opmctl.analysis import export
from opmctl.messages.channels import Block
from opmctl.messages.events import Event
from opmctl.recording.manifest import Label
from opmctl.recording.opening import open_recording
from tests.support.daemons import opmctl
from tests.support.files import real_file, real_ucl
from tests.support.recordings import layout, record, samples

DATA = samples(3000)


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
    np.testing.assert_allclose(raw.get_data(), recording.read(0, 3000), rtol=1e-6)
    assert done[-1] == 3000 and raw.info["bads"] == ["S03-Z"]
    assert raw.get_channel_types() == ["mag"] * 13 + ["ref_meg"] * 8 + ["stim"] * 2 + ["misc"] * 5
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
    np.testing.assert_allclose(again.read(0, 40_000), long.read(0, 40_000), rtol=1e-6)
    assert export.export_fif(long, first.parent) != first and len(list(first.parent.iterdir())) == 6


@pytest.mark.slow
def test_bids_passes_the_validator_and_a_second_export_is_a_new_run(recording, tmp_path):
    root = tmp_path / "bids"
    paths = [opmctl("export", tmp_path / "in", "--to", "bids", "--out", root).stdout for _ in "ab"]
    assert [Path(path.strip()).name for path in paths] == [
        f"sub-Zoe1_task-rest_run-{n}_meg.fif" for n in (1, 2)
    ]
    programs = Path(sys.executable).parent
    env = os.environ | {
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "DENO_NO_UPDATE_CHECK": "1",
    }
    checked = subprocess.run(
        [programs / "bids-validator-deno", root, "--json"], capture_output=True, env=env
    )
    result = json.loads(checked.stdout)
    assert [issue for issue in result["issues"]["issues"] if issue["severity"] == "error"] == []
    assert checked.returncode == 0 and result["summary"]["subjects"] == ["Zoe1"]
    raw = mne_bids.read_raw_bids(
        mne_bids.get_bids_path_from_fname(paths[0].strip()), verbose="error"
    )
    assert raw.info["bads"] == ["S03-Z"] and "eyes: closed" in raw.annotations.description


@pytest.mark.parametrize("source", ["cerca-noise", "quspin-lvm", "ucl"])
def test_other_labs_real_files_export(tmp_path, source):
    recording = open_recording(
        real_ucl(tmp_path / "in")[0] if source == "ucl" else real_file(source)
    )
    raw = mne.io.read_raw_fif(
        export.export_bids(recording, tmp_path / "out", Label()), verbose="error"
    )
    np.testing.assert_allclose(raw.get_data(), recording.read(0, recording.n_samples), rtol=1e-6)
