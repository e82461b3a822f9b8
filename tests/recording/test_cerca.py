import struct

import numpy as np
import pytest

from opmctl.errors import InputError
from opmctl.recording.base import ReadOptions
from opmctl.recording.opening import open_recording
from opmctl.rig.helmet import read_helmet
from tests.support.files import only, real_file, write_cmeg

NAMES = ["Trigger 1 [Z]", "LJ [Y]", "LJ [Z]"]
VOLTS = np.random.default_rng(0).normal(size=(3, 1000))


@pytest.mark.parametrize("gain, factor", [("1.00x", 1), ("0,33X", 0.33)])
def test_volts_become_tesla_by_the_gain_across_blocks_of_over_255_samples(tmp_path, gain, factor):
    recording = open_recording(write_cmeg(tmp_path, VOLTS, NAMES, gain=gain))
    assert (recording.n_samples, recording.layout.sfreq) == (1000, 1200)
    assert [channel.kind for channel in recording.layout.channels] == ["trigger", "meg", "meg"]
    expected = VOLTS / [[1], [2.7e9 * factor], [2.7e9 * factor]]
    np.testing.assert_allclose(recording.read(250, 950), expected[:, 250:950])


def test_a_cut_off_file_gives_its_whole_blocks_and_says_so(tmp_path, caplog):
    path = write_cmeg(tmp_path, VOLTS, NAMES)
    path.write_bytes(path.read_bytes()[:-100])
    assert open_recording(path).n_samples == 900 and "cut off" in caplog.text


def test_missing_or_mismatched_session_info_is_named(tmp_path):
    path = write_cmeg(tmp_path, VOLTS, NAMES[:2])
    with pytest.raises(InputError, match=r"claims 3 channels, but .* names 2"):
        open_recording(path)
    only(tmp_path, "*.txt").unlink()
    with pytest.raises(InputError, match=r"needs 20240101_120000_SessionInfo\.txt"):
        open_recording(path)


def test_the_real_file_has_its_documented_size_rate_and_range():
    recording = open_recording(real_file("cerca-noise"))
    layout = recording.layout
    assert (len(layout.picks("meg")), len(layout.picks("trigger"))) == (128, 8)
    assert (recording.n_samples, layout.sfreq) == (1200, 1200.012)
    assert f"{layout.started:%Y-%m-%d %H:%M:%S}" == "2022-06-23 08:57:14" and not layout.mains_hz
    nanotesla = recording.read(0, 1200)[layout.picks("meg")] * 1e9
    assert (nanotesla.min(), nanotesla.max()) == pytest.approx((-0.30, 0.36), abs=0.006)


@pytest.fixture
def split(tmp_path):
    """The new layout, as its converter describes it. No real example was to be had."""
    for number, part in enumerate([VOLTS[:, :600], VOLTS[:, 600:900], VOLTS[:, 900:]], start=1):
        write_cmeg(tmp_path, part, NAMES).rename(tmp_path / f"a_meg_{number:03d}.cMEG")
    (tmp_path / "a_meg.json").write_text('{"SamplingFrequency": 375, "PowerLineFrequency": 0}')
    (tmp_path / "a_channels.tsv").write_text(
        "name\ttype\tunit\tV0x2FnT\tstatus\nTrigger 1\tTRIG\tV\t0\tGood\n"
        "LJ [Y]\tMEGMAG\tV\t0.9\tBad\nLJ [Z]\tMEGMAG\tV\t2.7\tGood\n"
    )
    (tmp_path / "a_HelmConfig.tsv").write_text(
        "Name\tPx\tPy\tPz\tOx\tOy\tOz\tLayx\tLayy\tSensor\n"
        "FL1 Z\t-0.04\t0.1\t0.02\t0\t1\t0\t0\t0\tLJ Z\nFL2 Z\t-0.07\t0.08\t0\t1\t0\t0\t0\t0\t\n"
        "Helmet: adult L\n"
    )
    return tmp_path


def test_split_files_are_joined_and_each_channel_has_its_own_gain_and_place(split, caplog):
    for path in (split, split / "a_meg_002.cMEG"):
        recording = open_recording(path)
        np.testing.assert_allclose(recording.read(0, 1000), VOLTS / [[1], [0.9e9], [2.7e9]])
        assert (recording.layout.sfreq, recording.layout.mains_hz) == (375, None)
        assert [c.position for c in recording.layout.channels] == [None, None, (-0.04, 0.1, 0.02)]
        assert recording.events[0].channels == ["LJ [Y]"]
    assert "runs at 1200 Hz, but its meg.json says 375 Hz" in caplog.text
    assert recording.layout.names("ref") == ["LJ [Y]"]  # it has no slot


def test_a_joined_copy_beside_the_parts_is_the_same_recording(split):
    only(split, "2024*").unlink()
    parts = sorted(split.glob("*.cMEG"))
    (split / "a_meg.cMEG").write_bytes(b"".join(part.read_bytes() for part in parts))
    assert open_recording(split).n_samples == 1000
    (split / "a_meg.cMEG").write_bytes(parts[0].read_bytes())
    with pytest.raises(InputError, match="holds 2 recordings"):
        open_recording(split)


def test_the_length_of_a_direction_is_a_second_calibration(split):
    table = split / "a_HelmConfig.tsv"
    text = table.read_text().replace("0.02\t0\t1\t0", "0.02\t0\t1.25\t0")
    table.write_text(text.replace("adult L", "adult\tCreated:\t5\t3\t2026"))
    for options in (None, ReadOptions(helmet=table)):
        recording = open_recording(split, options)
        assert recording.layout.channels[2].direction == (0, 1, 0)
        np.testing.assert_allclose(recording.read(0, 9)[2], VOLTS[2, :9] / 2.7e9 / 1.25)
    assert [slot.name for slot in read_helmet(table, None, "")] == ["FL1", "FL2"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp932", "cp1251", "gbk"])
def test_session_info_gives_the_date_and_the_label_in_any_code_page(split, caplog, encoding):
    odd = "Бѓ" if encoding == "cp1251" else "表、"
    lines = (
        "MEG Data, recording started 04/03/2026 - 09:30:05",
        f"Ethics Code: {odd}",
        "Patient ID: P7",
    )
    (split / "a_SessionInfo.txt").write_text("\n".join([*lines, "OPM V/nT: 8.1"]), encoding)
    recording = open_recording(split)
    assert recording.layout.started.isoformat() == "2026-03-04T09:30:05+00:00"
    assert recording.label.participant == "P7"
    assert "own clock starts at 2021" in caplog.text and "gives 8.1 V/nT" in caplog.text


def test_a_missing_part_is_not_papered_over(split):
    (split / "a_meg_002.cMEG").unlink()
    with pytest.raises(InputError, match="part 2 is missing"):
        open_recording(split)


@pytest.mark.parametrize("header", [(2**32 - 1, 5), (4, 2**32 - 1)])
def test_an_absurd_header_is_refused(tmp_path, header):
    path = write_cmeg(tmp_path, VOLTS, NAMES)
    path.write_bytes(struct.pack(">II", *header) + path.read_bytes()[8:])
    with pytest.raises(InputError, match=r"claims 4294967294 channels|no whole block"):
        open_recording(path)
