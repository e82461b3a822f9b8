import numpy as np
import pytest

from opmctl.common.errors import InputError
from opmctl.recording.opening import open_recording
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
    with pytest.raises(InputError, match="holds 3 channels, but its SessionInfo names 2"):
        open_recording(path)
    only(tmp_path, "*.txt").unlink()
    with pytest.raises(InputError, match=r"needs 20240101_120000_SessionInfo\.txt"):
        open_recording(path)


def test_the_real_file_has_its_documented_size_rate_and_range():
    recording = open_recording(real_file("cerca-noise"))
    layout = recording.layout
    assert (len(layout.picks("meg")), len(layout.picks("trigger"))) == (128, 8)
    assert (recording.n_samples, layout.sfreq) == (1200, 1200.012)
    nanotesla = recording.read(0, 1200)[layout.picks("meg")] * 1e9
    assert (nanotesla.min(), nanotesla.max()) == pytest.approx((-0.30, 0.36), abs=0.006)
