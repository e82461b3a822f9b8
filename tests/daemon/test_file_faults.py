"""No failure to write a sidecar, a note or a log may end the samples, or hold them up."""

import contextlib
import errno
import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from opmctl import Client
from opmctl.devices.simulated import simulated_devices
from opmctl.devices.simulated_lab import build_lab, load_scenario
from opmctl.loop import last_outputs
from opmctl.loop.calibration_file import load_calibration
from opmctl.loop.last_outputs import LastOutputs
from opmctl.loop.loop import Loop
from opmctl.recording.opening import open_recording
from opmctl.rig.load import load_rig
from tests.support.daemons import (
    Gated,
    command,
    opmctl_json,
    polled_status,
    serving,
    simulated_loop,
)
from tests.support.file_faults import FaultyFile, held_open, refusal
from tests.support.files import only, read_with_mne, recorded_events
from tests.support.rooms import stored_calibration


def alarm(client, name, *words):
    """Waits for it. The recording must go on meanwhile."""

    def raised(status):
        assert "recording" not in status["alarms"], status["alarms"]
        return name in status["alarms"] and all(word in status["alarms"][name] for word in words)

    return polled_status(client, raised)


def cleared(client, name):
    return polled_status(client, lambda status: name not in status["alarms"])


def samples_still_reach_the_disk(client, folder):
    path = only(folder, "*_meg.bin")
    size = path.stat().st_size

    def grown(status):
        assert status["recording"], status["alarms"]
        return path.stat().st_size > size + 20_000

    polled_status(client, grown)


def assert_whole(folder):
    recording = open_recording(folder)
    assert recording.checksum_matches() and recording.n_samples == recording.manifest.n_samples > 0
    assert not recorded_events(folder, "gap")


@pytest.mark.slow
def test_a_scan_survives_every_one_of_its_files_being_held_open(port, tmp_path):
    loop, _ = simulated_loop(paced=False, calibration=stored_calibration())
    with serving(loop, port, data_folder=tmp_path), Client(port, timeout=60) as client:
        polled_status(client, lambda status: status["samples"] > 0)
        folder = Path(client.record_start())
        polled_status(client, lambda _: any(folder.glob("*_calibration.json")))
        files = list(folder.glob("sub-*"))
        assert len(files) == 8
        with held_open(*files):
            client.set_bad(["S01-Z"])
            client.null("start", recalibrate=True)
            alarm(client, "sidecars", "channels.tsv", "calibration.json")
            client.null("off")
            samples_still_reach_the_disk(client, folder)
        cleared(client, "sidecars")
        measured = recorded_events(folder, "calibration")[-1]
        assert measured["measured"]
        assert json.loads(only(folder, "*_calibration.json").read_text()) == measured["calibration"]
        with held_open(*files):
            client.set_bad(["S02-Z"])
            client.mark("held")
            client.record_stop()
            assert_whole(folder)
            assert read_with_mne(folder).info["bads"] == ["S01-Z", "S02-Z"]
    assert recorded_events(folder, "mark")[0]["text"] == "held"
    assert sorted(folder.iterdir()) == sorted([*files, only(folder, "*_events.tsv")])


@pytest.mark.slow
def test_files_that_shut_out_writers_are_written_when_they_are_let_go(port, tmp_path):
    with serving(simulated_loop()[0], port, data_folder=tmp_path), Client(port) as client:
        folder = client.record_start()
        samples_still_reach_the_disk(client, folder)
        with held_open(
            only(folder, "*_channels.tsv"), only(folder, "*_opmctl.json"), shut_out_writers=True
        ):
            client.set_bad(["S01-Z"])
            assert client.record_stop() == folder
            client.record_start()  # nor do they stand in the way of the next scan
            alarm(client, "sidecars", "channels.tsv", "opmctl.json")
        assert cleared(client, "sidecars")["alarms"] == {}
    assert_whole(folder)
    assert read_with_mne(folder).info["bads"] == ["S01-Z"]


@pytest.mark.slow
def test_the_daemon_ends_though_a_file_is_never_let_go_and_names_it(port, tmp_path, caplog):
    with serving(simulated_loop()[0], port, data_folder=tmp_path) as daemon, Client(port) as client:
        folder = client.record_start()
        samples_still_reach_the_disk(client, folder)
        with held_open(only(folder, "*_opmctl.json"), shut_out_writers=True):
            seen = client.status()["samples"]
            client.stop()
            assert daemon.done.exception() is None
    assert any("opmctl.json" in r.message for r in caplog.records if r.levelname == "ERROR")
    recording = open_recording(folder)
    assert recording.manifest.first_sample + recording.n_samples >= seen


def test_a_recording_starts_though_a_sidecar_cannot_yet_be_written(port, tmp_path, monkeypatch):
    replace, refusing = os.replace, ["_meg.json"]

    def replacing(source, target):
        if str(target).endswith(tuple(refusing)):
            raise refusal(target)
        replace(source, target)

    monkeypatch.setattr(os, "replace", replacing)
    with serving(simulated_loop()[0], port, data_folder=tmp_path), Client(port) as client:
        folder = client.record_start()
        alarm(client, "sidecars", "meg.json")
        samples_still_reach_the_disk(client, folder)
        refusing.clear()
        cleared(client, "sidecars")
    assert_whole(folder)
    assert read_with_mne(folder).info["sfreq"] == 1000


def test_events_that_fail_half_way_arrive_later_whole_and_in_order(port, tmp_path, monkeypatch):
    events = FaultyFile(monkeypatch, "events.jsonl")
    with serving(simulated_loop()[0], port, data_folder=tmp_path), Client(port) as client:
        folder = client.record_start()
        events.room = 7
        marks = [client.mark(text)["sample"] for text in "abc"]
        alarm(client, "sidecars", "events.jsonl")
        samples_still_reach_the_disk(client, folder)
        events.room = None
        cleared(client, "sidecars")
    assert_whole(folder)
    first = open_recording(folder).manifest.first_sample
    stored = [(mark["text"], first + mark["sample"]) for mark in recorded_events(folder, "mark")]
    assert stored == list(zip("abc", marks, strict=True))


def test_sidecars_that_do_not_answer_hold_back_no_sample(port, tmp_path, monkeypatch):
    events, replace = FaultyFile(monkeypatch, "events.jsonl"), Gated(os.replace)
    with serving(simulated_loop()[0], port, data_folder=tmp_path), Client(port) as client:
        folder = client.record_start()
        monkeypatch.setattr(os, "replace", replace)
        try:
            client.set_bad(["S01-Z"])
            assert replace.entered.wait(30)
            client.mark("a")
            samples_still_reach_the_disk(client, folder)
            polled_status(client, lambda _: b'"mark"' in only(folder, "*.jsonl").read_bytes())
            events.answering.clear()
            client.mark("b")
            samples_still_reach_the_disk(client, folder)
        finally:
            replace.open.set()
            events.answering.set()
    assert_whole(folder)
    assert [mark["text"] for mark in recorded_events(folder, "mark")] == ["a", "b"]


def test_the_motion_file_is_written_afresh_after_a_failure(port, tmp_path):
    loop, full = simulated_loop()[0], [True]

    def save(files, *_):
        with files["motion.csv"].open("x") as file:
            file.write("begun ")
            if full:
                raise OSError(errno.ENOSPC, "No space left on device")
            file.write("and ended")

    loop.after_recording = save
    with serving(loop, port, data_folder=tmp_path), Client(port) as client:
        folder = client.record_start()
        client.record_stop()
        alarm(client, "sidecars", "motion.csv", "No space left")
        full.clear()
        cleared(client, "sidecars")
    assert only(folder, "*_motion.csv").read_text() == "begun and ended"


@pytest.mark.slow
def test_a_calibration_that_cannot_be_stored_is_stored_later(port, tmp_path):
    loop, path = simulated_loop(paced=False)[0], tmp_path / "calibration.json"
    path.write_text("{}")
    with serving(loop, port, calibration_path=path), Client(port, timeout=60) as client:
        with held_open(path):
            client.null("start")
            alarm(client, "calibration_file", "calibration.json")
        cleared(client, "calibration_file")
        assert load_calibration(path, loop.rig) is not None
    assert (tmp_path / "calibration.previous.json").read_text() == "{}"


@pytest.mark.slow
def test_a_simulation_records_though_its_calibration_cannot_be_stored(tmp_path):
    (tmp_path / "file").touch()
    options = "--duration", 0.2, "--calibration", tmp_path / "file" / "c.json", "--out", tmp_path
    result = opmctl_json("simulate", "--scenario", "still", *options)
    assert "c.json" in result["alarms"]["calibration_file"]
    assert_whole(result["recording"])


def test_the_note_of_the_currents_is_retried_though_they_change_no_more(tmp_path, monkeypatch):
    rig, path = load_rig("wearable13"), tmp_path / "outputs.json"
    note = FaultyFile(monkeypatch, path.name)
    with contextlib.closing(LastOutputs(path, rig)) as memory:
        note.room = 0
        memory.note(np.arange(5.0), True)
        assert note.refused.wait(30)
        note.room = None
        assert note.written.wait(30)
        assert list(json.loads(path.read_text())["volts"].values()) == [0, 1, 2, 3, 4]
    assert memory.problem is None


def test_an_alarm_stands_while_the_note_of_the_currents_cannot_be_written(
    port, tmp_path, monkeypatch
):
    rig, note = load_rig("wearable13"), FaultyFile(monkeypatch, "outputs.json")
    devices = simulated_devices(rig, build_lab(rig, load_scenario("still"), 1), True)
    with (
        contextlib.closing(LastOutputs(tmp_path / "outputs.json", rig)) as memory,
        serving(Loop(devices, memory=memory), port),
        Client(port) as client,
    ):
        note.room = 0
        client.set_currents({"Bx": 1.0})
        alarm(client, "outputs_file", "outputs.json")
        note.room = None
        assert cleared(client, "outputs_file")["alarms"] == {}


def test_a_note_that_does_not_answer_lets_the_process_end(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(last_outputs, "_CLOSING_PATIENCE_S", 0.01)
    note = FaultyFile(monkeypatch, "outputs.json")
    memory = LastOutputs(tmp_path / "outputs.json", load_rig("wearable13"))
    note.answering.clear()
    memory.close()
    assert "--from-zero" in caplog.text and not note.written.is_set()
    note.answering.set()
    assert note.written.wait(30)


@pytest.mark.slow
def test_a_terminal_that_nobody_reads_holds_up_neither_the_scan_nor_the_exit(port, tmp_path):
    serve = command("serve", "--sim", "still", "--record", tmp_path, "--port", port)
    with (
        subprocess.Popen(serve, stderr=subprocess.PIPE) as child,
        Client(port, timeout=60) as client,
    ):
        try:
            for _ in range(100):  # far more than a pipe holds
                client.mark("x" * 4000)
            client.stop()
            assert child.wait(60) == 0
        finally:
            child.kill()
    assert_whole(tmp_path)
    assert len(recorded_events(tmp_path, "mark")) == 100
