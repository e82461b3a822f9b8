"""Ordinary files are taken, and those that contradict themselves are not taken in silence."""

import json

import numpy as np
import pytest

from hardware_sim.motion_capture import export_motion
from opmctl.analysis.fieldmap import start_of_motion
from opmctl.errors import InputError
from opmctl.messages.channels import Block
from opmctl.recording.base import ReadOptions
from opmctl.recording.opening import open_recording
from opmctl.recording.readers.motive import read_motive
from opmctl.rig.helmet import read_helmet
from opmctl.rig.load import load_rig
from opmctl.rig.wiring import sensor_channels
from tests.support.files import edited_rig, only, write_ucl
from tests.support.recordings import record, samples
from tests.support.rooms import room, scenario

CHANNELS = [("A", "MEGMAG", "fT"), ("B", "MEGMAG", "fT"), ("E", "EOG", "uV"), ("T", "TRIG", "V")]
NOISE = np.random.default_rng(0).normal(size=(4, 1000)) * [[300], [300], [20], [0.01]]
HEADING = "Name\tPx\tPy\tPz\tOx\tOy\tOz"


def ucl(folder, values=NOISE, positions=None, **keys):
    write_ucl(folder, values, CHANNELS, positions)
    (folder / "x_meg.json").write_text(json.dumps({"SamplingFrequency": 1000, **keys}))
    return folder


@pytest.mark.parametrize(
    "values, keys, words",
    [
        (NOISE, {"RecordingDuration": 1.2}, "RecordingDuration is 1.2, but the recording has 1"),
        (NOISE, {"MEGChannelCount": 3}, "MEGChannelCount is 3"),
        (NOISE, {"PowerLineFrequency": 5000}, "is no mains"),
        (NOISE / 1000, {}, "No OPM does that"),
        (NOISE * 1e8, {"Precision": "single"}, "No OPM does that"),
        (
            NOISE + 5e3 * np.sin(np.arange(1000) * 0.12 * np.pi),
            {"PowerLineFrequency": 50},
            "line is at 60 Hz",
        ),
    ],
)
def test_a_sidecar_that_its_samples_belie_is_named(tmp_path, caplog, values, keys, words):
    open_recording(ucl(tmp_path, values, **keys))
    assert words in caplog.text


def test_one_that_they_bear_out_is_taken_whole_and_without_a_word(tmp_path, caplog):
    keys = {"RecordingDuration": 0.999, "PowerLineFrequency": "16,7", "InstitutionName": "Lab"}
    recording = open_recording(ucl(tmp_path, TaskName="rest", Manufacturer="FieldLine", **keys))
    layout = recording.layout
    assert not caplog.text and (layout.mains_hz, layout.maker, layout.started) == (
        16.7,
        "FieldLine",
        None,
    )
    assert (layout.sidecar["InstitutionName"], layout.channels[2].mne_type) == ("Lab", "eog")
    assert recording.label.task == "rest"


def test_positions_that_fit_no_head_in_their_stated_unit_are_named(tmp_path, caplog):
    ucl(tmp_path, positions=[("A", 0.05, 0.02, 0.09, 0, 0, 1)])
    (tmp_path / "x_coordsystem.json").write_text('{"MEGCoordinateUnits": "mm"}')
    open_recording(tmp_path)
    assert "fits no head in mm" in caplog.text


def test_our_own_sidecar_that_was_edited_is_named(tmp_path, caplog):
    only(record(tmp_path, [Block(0, samples(9))]), "*_meg.json").write_text(
        '{"SamplingFrequency": 600}'
    )
    assert open_recording(tmp_path).layout.sfreq == 1200.012 and "gives 600 Hz" in caplog.text


def test_a_motion_export_that_starts_inside_its_take_is_put_there(tmp_path, caplog):
    path, values = tmp_path / "take.csv", NOISE.copy()
    export_motion(room(scene=scenario("nodding")).lab, 5, 8, path)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:7] + lines[7 + 60 :]))
    values[3, 250:] += 3.3
    recording, take = open_recording(ucl(tmp_path / "scan", values)), read_motive(path)
    assert start_of_motion(recording, take, "T") == pytest.approx(0.25 + 0.5)
    assert start_of_motion(recording, take, None) == 0 and "give --sync-trigger" in caplog.text
    path.write_text("".join(lines).replace("Meters", "Millimeters"))
    read_motive(path)
    assert "give --motion-units" in caplog.text


def test_an_lvm_takes_positions_from_beside_it_or_by_option(tmp_path):
    head = "LabVIEW Measurement\t\nDate\t2026/02/01\nTime\t08:00:01,25\nY_Unit_Label\tpT\tpT\n"
    lines = "".join(f"{n / 750:.6f}\t{n % 3}.0\t{n % 5}.0\n" for n in range(40))
    (tmp_path / "a_meg.lvm").write_text(f"{head}X_Value\tY7\tZ7\tComment\n{lines}")
    (tmp_path / "a_positions.tsv").write_text(f"{HEADING}\nZ7\t10\t20\t90\t0\t0\t1\n")
    first = open_recording(tmp_path)
    assert [c.position for c in first.layout.channels] == [None, pytest.approx((0.01, 0.02, 0.09))]
    assert first.layout.started.isoformat() == "2026-02-01T08:00:01.250000+00:00"
    (table := tmp_path / "cap.tsv").write_text(f"{HEADING}\tGain\n7 [Y]\t0\t0\t95\t0\t1\t0\t1.25\n")
    second = open_recording(tmp_path, ReadOptions(helmet=table))
    assert [c.direction for c in second.layout.channels] == [(0, 1, 0), None]
    np.testing.assert_allclose(second.read(0, 40), first.read(0, 40) / [[1.25], [1]])
    table.write_text(f"{HEADING}\nFL1 Z\t0\t0\t95\t0\t1\t0\n")
    with pytest.raises(
        InputError, match='names none of the channels, which are called such as "Y7"'
    ):
        open_recording(tmp_path, ReadOptions(helmet=table))


def test_fieldline_s_names_give_the_slot_and_the_axis(tmp_path):
    rows = [
        "R204_bz\t0\t0\t95\t0\t0\t1",
        "R204_by-s12\t0\t0\t95\t0\t1\t0",
        "G2-BZ\t9\t0\t95\t0\t0\t1",
    ]
    (tmp_path / "h.tsv").write_text("\n".join([HEADING, *rows]))
    slots = read_helmet(tmp_path / "h.tsv", None, "")
    assert [(slot.name, list(slot.directions)) for slot in slots] == [
        ("R204", ["Z", "Y"]),
        ("G2-BZ", ["Z"]),
    ]


@pytest.mark.parametrize(
    "typed", [r"'caps\new.tsv'", r'"caps\\new.tsv"', r'"caps\new.tsv"', r'"C:\Users\x.tsv"']
)
def test_a_windows_path_in_a_rig_file_works_or_its_backslash_is_named(tmp_path, typed):
    (tmp_path / "caps").mkdir()
    (tmp_path / "caps" / "new.tsv").write_text(f"{HEADING}\nS01\t0\t0\t95\t0\t0\t1\n")
    path = edited_rig(
        tmp_path, ("position_mm", "# position_mm"), append=f"[helmet]\ntable = {typed}"
    )
    if typed.startswith("'") or "\\\\" in typed:
        assert sensor_channels(load_rig(path))[0].position == pytest.approx((0, 0, 0.095))
    else:
        with pytest.raises(InputError, match=r"backslash.*use / in its place, or single quotes"):
            load_rig(path)


@pytest.mark.parametrize("encoding, text", [("cp932", "表"), ("gbk", "磁场"), ("cp1251", "Ђѓ")])
def test_odd_bytes_in_a_value_that_is_not_used_do_no_harm(tmp_path, encoding, text):
    ucl(tmp_path)
    content = f'{{"Comment": "{text}", "SamplingFrequency": 1000}}'
    (tmp_path / "x_meg.json").write_text(content, encoding)
    assert open_recording(tmp_path).layout.sfreq == 1000
