import mne
import numpy as np
import pytest

from opmctl.errors import InputError
from opmctl.recording.base import ReadOptions, bad_channels
from opmctl.recording.opening import open_recording
from tests.support.files import only, real_file, real_ucl, write_ucl

CHANNELS = [("A", "MEGMAG", "fT"), ("B", "MEG", "pT"), ("R", "REF", "fT"), ("T", "TRIG", "mV")]
VALUES = np.random.default_rng(0).normal(size=(4, 200)) * [[1e5], [100], [1e3], [1e3]]
SI = VALUES * [[1e-15], [1e-12], [1e-15], [1e-3]]


def saved_as(text):
    """The ways in which people save a table of numbers with tabs between them."""
    yield text.encode("utf-8-sig")
    yield text.replace("\n", "\r\n").encode("utf-16")
    yield text.replace("\t", ";").replace(".", ",").encode("cp1252")
    yield ("Our lab\n\n" + text.replace("\n", "\n\n")).encode()
    yield text.replace("\t", ",").encode()


def test_the_real_ucl_sidecars_give_the_same_as_mne_does(tmp_path):
    folder, _ = real_ucl(tmp_path)
    ours, theirs = (
        open_recording(folder),
        mne.io.read_raw_fil(folder / "x_meg.bin", verbose="error"),
    )
    layout = ours.layout
    assert (layout.sfreq, len(layout.picks("meg")), len(layout.picks("trigger"))) == (6000, 74, 8)
    np.testing.assert_allclose(ours.read(0, 300), theirs.get_data(), rtol=1e-12)
    placed = [
        (c.position, t["loc"][:3])
        for c, t in zip(layout.channels, theirs.info["chs"], strict=True)
        if c.position
    ]
    assert len(placed) == 68
    np.testing.assert_allclose(*np.transpose(placed, (1, 0, 2)))


def test_the_real_older_sidecars_with_no_prefix_and_doubles(tmp_path):
    for sidecar in real_file("ucl-older-sidecars").iterdir():
        (tmp_path / sidecar.name).write_bytes(sidecar.read_bytes())
    values = np.random.default_rng(0).normal(size=(50, 18)) * 1e4
    values.astype(">f8").tofile(tmp_path / "meg.bin")
    recording = open_recording(tmp_path)
    assert [len(recording.layout.picks(kind)) for kind in ("meg", "ref", "trigger")] == [13, 4, 1]
    np.testing.assert_allclose(recording.read(0, 50)[:17], values.T[:17] * 1e-15)
    assert recording.layout.channels[0].position == pytest.approx((0.05079, 0.00966, 0.08121))


@pytest.mark.parametrize("dtype", [">f4", ">f8"])
@pytest.mark.parametrize("values", [VALUES, VALUES.round(), VALUES.astype("f4")])
def test_either_precision_is_found_out(tmp_path, dtype, values):
    recording = open_recording(write_ucl(tmp_path, values, CHANNELS, dtype=dtype))
    np.testing.assert_allclose(recording.read(0, 200), values * SI / VALUES, rtol=1e-6)


def test_an_unclear_precision_or_unit_names_its_option(tmp_path):
    write_ucl(
        tmp_path,
        VALUES * 1e20,
        CHANNELS[:1] + [(n, "MEG", "fT") for n in "BCD"],
        [("A", 5, 2, 9, 0, 0, 1)],
    )
    with pytest.raises(InputError, match="--position-units"):
        open_recording(tmp_path)
    with pytest.raises(InputError, match="--precision"):
        open_recording(tmp_path, ReadOptions("cm"))
    recording = open_recording(tmp_path, ReadOptions("cm", "single"))
    assert recording.n_samples == 200 and recording.layout.channels[0].position == (
        0.05,
        0.02,
        0.09,
    )


def test_sidecars_read_the_same_however_they_were_saved(tmp_path):
    write_ucl(
        tmp_path, VALUES, CHANNELS, [("B", 50.5, -20.25, 90, 0.6, 0, 0.8), ("A", *["n/a"] * 6)]
    )
    clean = open_recording(tmp_path).layout
    assert [channel.position for channel in clean.channels[:2]] == [
        None,
        pytest.approx((0.0505, -0.02025, 0.09)),
    ]
    for path in tmp_path.glob("*.tsv"):
        for content in saved_as(path.read_text()):
            path.write_bytes(content)
            assert open_recording(tmp_path).layout == clean


def test_a_cut_off_binary_gives_its_whole_samples_and_says_so(tmp_path, caplog):
    path = only(write_ucl(tmp_path, VALUES, CHANNELS), "*.bin")
    path.write_bytes(path.read_bytes()[:-3])
    assert open_recording(path).n_samples == 199 and "cut off" in caplog.text


def test_the_real_lvm_file_in_every_way_of_saving_it(tmp_path):
    source = real_file("quspin-lvm/quspin_N1_test_data.lvm")
    expected = np.loadtxt(source, skiprows=23)[:, 1:].T
    expected[:192] *= 1e-12
    for content in [source.read_bytes(), *saved_as(source.read_text())]:
        (tmp_path / "a.lvm").write_bytes(content)
        recording = open_recording(tmp_path)
        layout = recording.layout
        assert (layout.sfreq, recording.n_samples, len(bad_channels(recording))) == (375, 39, 96)
        assert [len(layout.picks(kind)) for kind in ("meg", "trigger", "other")] == [192, 11, 21]
        np.testing.assert_allclose(recording.read(0, 39), expected)


def lvm(rows):
    head = "LabVIEW Measurement\t\nY_Unit_Label\tpT\tV\nDelta_X\t0.001333\t0.001333\n"
    head += "X_Value\tX1\tA1\tComment\n"
    return head + "".join(f"{n / 750:.6f}\t{n:.3f}\t1.500\n" for n in range(rows))


@pytest.mark.parametrize("encoding", ["ascii", "utf-16"])
def test_a_long_lvm_file_is_read_from_any_place(tmp_path, encoding):
    (tmp_path / "a.lvm").write_text(lvm(1500), encoding=encoding)
    recording = open_recording(tmp_path)
    assert recording.layout.sfreq == 750
    for start, stop in [(1400, 1500), (490, 1010), (0, 1)]:
        np.testing.assert_allclose(recording.read(start, stop)[0] * 1e12, np.arange(start, stop))


@pytest.mark.parametrize("lost, rows", [(1, 20), (2, 19), (9, 19)])
def test_a_cut_off_lvm_file_loses_only_its_unfinished_row(tmp_path, caplog, lost, rows):
    (tmp_path / "a.lvm").write_text(lvm(20)[:-lost])
    assert open_recording(tmp_path).n_samples == rows and ("cut off" in caplog.text) == (rows < 20)


def test_a_fif_that_breaks_the_rules_as_real_ones_do(tmp_path, caplog):
    info = mne.create_info(["00:00:0", "A", "B"], 1000, "mag")
    info["chs"][1]["loc"] = np.array([50, 20, 90, 1, 0, 0, 0, 1, 0, 0, 0, 1.0])
    info["chs"][2]["loc"] = np.array([50, 20, 90, *[0.0] * 9])
    info["bads"] = ["B"]
    data = np.random.default_rng(0).normal(size=(3, 3000)) * [[1e7], [1e-12], [1e-12]]
    raw = mne.io.RawArray(data, info, first_samp=500, verbose="error")
    raw.set_annotations(mne.Annotations([1.25], [0], ["hello"]))
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    recording = open_recording(tmp_path)
    assert [channel.kind for channel in recording.layout.channels] == ["other", "meg", "meg"]
    assert [c.position for c in recording.layout.channels] == [
        None,
        pytest.approx((0.05, 0.02, 0.09)),
        None,
    ]
    assert bad_channels(recording) == {"B"} and recording.events[1].sample == 1250
    np.testing.assert_allclose(recording.read(0, 3000), data, rtol=1e-6)

    path = tmp_path / "a_raw.fif"
    path.write_bytes(path.read_bytes()[:-5000])
    assert open_recording(path).n_samples == 2000 and "cut off" in caplog.text
