import json
from dataclasses import replace

import numpy as np
import pytest

from opmctl.errors import InputError
from opmctl.messages.channels import Block
from opmctl.messages.events import Event, Mark
from opmctl.recording.manifest import Label
from opmctl.recording.opening import open_recording
from opmctl.recording.writer import Writer
from tests.support.files import only, read_with_mne, recorded_events
from tests.support.recordings import layout, record, samples


@pytest.mark.parametrize("rig", ["wearable13", "cap2", "helmet50"])
def test_mne_reads_the_values_types_rate_and_positions(tmp_path, rig):
    mine = layout(rig)
    data = samples(100, mine)
    raw = read_with_mne(
        record(tmp_path, [Block(0, data[:, :30]), Block(30, data[:, 30:])], of=mine)
    )
    assert raw.ch_names == [channel.name for channel in mine.channels]
    assert raw.info["sfreq"] == 1200.012 and raw.info["line_freq"] == 50
    types = {"meg": "mag", "ref": "ref_meg", "trigger": "stim", "coil": "misc"}
    assert raw.get_channel_types() == [types[channel.kind] for channel in mine.channels]
    data[mine.picks("coil")] *= 1e3  # MNE leaves milliamperes as they are
    np.testing.assert_allclose(raw.get_data(), data, rtol=1e-7)
    for index in mine.picks("meg"):
        loc, channel = raw.info["chs"][index]["loc"], mine.channels[index]
        assert [*loc[:3], *loc[9:]] == pytest.approx([*channel.position, *channel.direction])


def test_our_reader_gives_back_the_layout_samples_and_events(tmp_path):
    data, text = samples(50), 'tab\t"quote"\nline \u2028 头\N{NO-BREAK SPACE}=1+1'
    folder = record(tmp_path, [Block(700, data)], [Event(710, "mark", {"text": text})])
    for path in (tmp_path, folder, only(folder, "*_meg.bin")):
        recording = open_recording(path)
        assert replace(recording.layout, started=None) == layout() and recording.n_samples == 50
        np.testing.assert_allclose(recording.read(5, 20), data[:, 5:20], rtol=1e-7)
        assert recording.events == [Mark(text, sample=10)]


def test_it_can_be_read_before_it_is_closed(tmp_path, caplog):
    writer = Writer(tmp_path, layout(), Label(), {})
    writer.write(Block(0, samples(5)))
    assert read_with_mne(tmp_path).n_times == open_recording(tmp_path).n_samples == 5
    assert "never closed" in caplog.text
    writer.close()


def test_a_gap_keeps_the_time_axis_true_and_is_listed(tmp_path):
    data = samples(10)
    record(tmp_path, [Block(100, data[:, :5]), Block(2605, data[:, 5:])])
    stored = open_recording(tmp_path).read(0, 2510)
    np.testing.assert_allclose(stored[:, 2505:], data[:, 5:], rtol=1e-7)
    assert (stored[:, 5:2505] == stored[:, [4]]).all()
    assert recorded_events(tmp_path, "gap") == [{"sample": 5, "kind": "gap", "n_samples": 2500}]


def test_nothing_is_overwritten_and_typed_text_cannot_leave_the_folder(tmp_path):
    label = Label(participant="../../Zoë <b>\0:*?", task="CON")
    folders = {record(tmp_path, [Block(0, samples(5))], label=label) for _ in range(3)}
    assert len(folders) == 3 and {folder.parent for folder in folders} == {tmp_path}
    manifest = only(folders.pop(), "sub-Zoëb_task-CON_run-001_opmctl.json")
    assert json.loads(manifest.read_text())["label"]["participant"] == label.participant
    with pytest.raises(InputError, match="holds 3 recordings"):
        open_recording(tmp_path)


def test_a_folder_that_cannot_be_made_is_a_clear_error(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot record in"):
        Writer(tmp_path / "file" / "below", layout(), Label(), {})


def test_a_newer_format_is_refused_not_misread(tmp_path):
    manifest = only(record(tmp_path, [Block(0, samples(5))]), "*_opmctl.json")
    manifest.write_text(manifest.read_text().replace('"format_version": 1', '"format_version": 9'))
    with pytest.raises(InputError, match="Upgrade"):
        open_recording(tmp_path)
