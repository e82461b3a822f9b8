"""Trigger lines, as real ones are, become events."""

import csv
from dataclasses import replace

import mne
import numpy as np
import pytest

from opmctl.analysis.export import export_fif
from opmctl.analysis.triggers import read_triggers
from opmctl.errors import InputError
from opmctl.messages.channels import Block
from opmctl.messages.events import Event
from opmctl.recording.opening import open_recording
from opmctl.rig.load import load_rig
from opmctl.rig.wiring import layout_of
from tests.support.files import edited_rig, only, write_ucl
from tests.support.recordings import record, samples

N = 2000


def line(*spans, low=0.0, high=5.0, noise=0.035):
    on = np.zeros(N)
    for start, stop in spans:
        on[start:stop] = 1
    on = np.convolve(on, [0.7, 0.3])[:N] if noise else on
    return low + (high - low) * on + np.random.default_rng(len(spans)).normal(0, noise, N)


def foreign(folder, *lines):
    channels = [("A", "MEGMAG", "fT"), *((f"T{k}", "TRIG", "V") for k in range(len(lines)))]
    values = np.vstack([np.random.default_rng(0).normal(size=N) * 300, *lines])
    return open_recording(write_ucl(folder, values, channels))


def events_of(recording):
    return [(p.start, p.stop - p.start, p.name, p.value) for p in read_triggers(recording).pulses]


@pytest.mark.parametrize("low, high", [(0, 5), (0, 3.3), (5, 0), (3.3, 0.1), (0.2, 1.8), (1.5, 4)])
def test_each_pulse_is_one_event_whatever_the_levels(tmp_path, low, high):
    recording = foreign(tmp_path, line((300, 400), (900, 950), low=low, high=high))
    raw = mne.io.read_raw_fif(export_fif(recording, tmp_path / "out"), verbose="error")
    found = mne.find_events(raw, verbose="error")
    assert found[:, 0] == pytest.approx([300, 900], abs=low > high) and set(found[:, 2]) == {1}
    assert set(raw.get_data("T0")[0]) == {0, 5} and list(raw.annotations.description) == ["T0"] * 2
    assert raw.annotations.duration == pytest.approx([0.1, 0.05], abs=0.0011)


def test_lines_of_one_code_that_change_a_sample_or_two_apart_make_one_event(tmp_path):
    lines = line((500, 600), (1000, 1100)), line((1100, 1200)), line((502, 601), (1001, 1202))
    recording = foreign(tmp_path, *lines, line(), line(low=5))
    raw = mne.io.read_raw_fif(export_fif(recording, tmp_path / "out"), verbose="error")
    found = mne.find_events(raw, consecutive=True, verbose="error")[:, ::2]
    assert found.tolist() == [[500, 5], [1000, 5], [1100, 6]]
    bits = raw.get_data([f"T{k}" for k in range(5)]) / 5
    assert np.array_equal(raw.get_data("STI101")[0], 2 ** np.arange(5) @ bits)
    assert list(raw.annotations.description) == ["code 5", "code 5", "T1"]


def test_a_pulse_of_one_sample_is_kept_and_one_that_was_under_way_is_no_event(tmp_path):
    recording = foreign(tmp_path, line((0, 80), (700, 701), (1990, N), noise=0))
    assert events_of(recording) == [(700, 1, "T0", 1), (1990, 10, "T0", 1)]


def test_a_line_that_is_high_all_through_a_capture_is_not_taken_for_active_low(tmp_path):
    found = events_of(foreign(tmp_path, line((50, 1950)), line((600, 700))))
    assert [(start, name) for start, _, name, _ in found] == [(50, "T0"), (600, "T1")]


def test_a_channel_of_whole_codes_is_left_as_it_is(tmp_path):
    codes = line((100, 150), high=7, noise=0) + line((400, 420), high=130, noise=0)
    recording = foreign(tmp_path, codes)
    raw = mne.io.read_raw_fif(export_fif(recording, tmp_path / "out"), verbose="error")
    assert mne.find_events(raw, verbose="error")[:, ::2].tolist() == [[100, 7], [400, 130]]
    assert list(raw.annotations.description) == ["code 7", "code 130"]


def test_a_sound_on_a_trigger_line_is_not_flattened_in_silence(tmp_path, caplog):
    read_triggers(foreign(tmp_path, 3 * np.sin(np.arange(N) / 20)))
    assert "T0 is no logic signal" in caplog.text


NAMED = """
[[triggers]]
name = "TRIG3"
input = "cDAQ1Mod1/ai23"
button = "yes"
active_low = true

[trigger_codes]
1 = "left hand"
3 = "both hands"
"""


def test_a_rig_names_codes_and_buttons_and_a_closed_recording_lists_them(tmp_path):
    layout = layout_of(load_rig(edited_rig(tmp_path, append=NAMED)), 1000, np.full(21, 1.5e-9))
    data = samples(N, layout)
    data[layout.picks("trigger")] = (
        line((100, 200), (600, 700)),
        line((602, 700), (1500, 1600)),
        line((0, 40), (650, 1900), low=5, high=0),  # held down for most of the time
    )
    marks = [Event(1000, "mark", {"text": "bad\tluck"}), Event(1100, "mark", {"text": "left hand"})]
    folder = record(
        tmp_path, [Block(0, data[:, :601]), Block(601, data[:, 601:])], marks, of=layout
    )
    with only(folder, "*_events.tsv").open(newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [(round(float(r["onset"]), 2), r["trial_type"], r["value"]) for r in rows] == [
        (0.1, "left hand", "1"),
        (0.6, "both hands", "3"),
        (0.65, "yes", "4"),
        (1.0, "mark bad luck", "n/a"),
        (1.1, "mark left hand", "n/a"),
        (1.5, "TRIG2", "2"),
    ]
    assert float(rows[0]["duration"]) == pytest.approx(0.1, abs=0.0011)
    recording = open_recording(folder)
    assert replace(recording.layout, started=None) == layout
    assert [name for _, _, name, _ in events_of(recording)] == [
        "left hand",
        "both hands",
        "yes",
        "TRIG2",
    ]


@pytest.mark.parametrize("code, words", [("4", "missing or is a button"), ("one", "whole number")])
def test_a_code_that_the_lines_cannot_make_is_refused(tmp_path, code, words):
    with pytest.raises(InputError, match=words):
        load_rig(edited_rig(tmp_path, append=f'{NAMED}{code} = "x"'))


def test_another_lab_s_table_of_events_comes_through(tmp_path):
    foreign(tmp_path)
    (tmp_path / "x_events.tsv").write_text("onset\tduration\ttrial_type\n0.5\t0.25\tBAD_blink\n")
    raw = mne.io.read_raw_fif(
        export_fif(open_recording(tmp_path), tmp_path / "out"), verbose="error"
    )
    assert [(a["onset"], a["duration"], a["description"]) for a in raw.annotations] == [
        (0.5, 0.25, "BAD_blink")
    ]
