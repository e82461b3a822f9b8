import json

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtGui import QImage
from PySide6.QtWidgets import QLineEdit, QPushButton, QSplitter

from opmctl import Block, Client
from opmctl.devices.pacing import Pacer
from opmctl.devices.simulated_lab import save_observations
from opmctl.errors import DeviceLost
from opmctl.loop.playback import Playback
from opmctl.recording.opening import open_recording
from tests.support.daemons import opmctl, polled_status, process, serving, simulated_loop
from tests.support.files import only, read_with_mne, recorded_events
from tests.support.recordings import record, samples

pytestmark = pytest.mark.slow


def test_a_whole_scan_by_clicks(open_console, qtbot, port, tmp_path):
    operator = open_console()
    window = operator.window
    operator.sees("field", "NO DAEMON")
    assert "no daemon" in operator.button("null").toolTip()

    with process("serve", "--sim", "nodding", "--data-dir", tmp_path / "data", port=port):
        operator.sees("field", "NOT NULLED")
        operator.sees("sensors", "SATURATED")
        assert not operator.button("track").isEnabled()
        assert "Null the room first" in operator.button("track").toolTip()

        operator.click("null")
        operator.until(
            lambda: "Measuring" in window.field.stage.format() and window.field.stage.value()
        )
        operator.until(lambda: window.banner.field.verdict.tone == "good")
        operator.sees("sensors", "SATURATED EARLIER")
        operator.click("acknowledge")
        operator.sees("sensors", "SENSORS OK")
        operator.click("track")
        operator.until(lambda: operator.status["state"] == "track")

        qtbot.keyClicks(window.scan.participant, "<b>07</b>")
        qtbot.keyClicks(window.scan.task, "nod")
        operator.click("record")
        operator.sees_recorded(1)
        qtbot.keyClicks(window.scan.note, "eyes shut")
        operator.click("mark")
        operator.click_sensor("S05")
        assert window.traces.canvas.chosen == "S05-Z"
        operator.click("bad")
        operator.until(lambda: window.sensors.map.condition("S05-Z") == "bad")

        operator.click("off")
        assert "saturate" in operator.question().text()
        operator.answer("Cancel")
        operator.sees_recorded(3)
        operator.click("stop")
        operator.answer("Stop")
        operator.sees("recording", "NOT RECORDING")
        assert window.scan.run.value() == 2

        operator.click("off")
        operator.sees("field", "NOT NULLED")
    operator.sees("field", "NO DAEMON")
    assert window.traces.canvas.stale and window.field.graphicsEffect()

    folder = only(tmp_path / "data", "*sub-b07b_task-nod_run-001")
    raw = read_with_mne(folder)
    assert raw.info["bads"] == ["S05-Z"] and raw.times[-1] > 3
    assert np.abs(raw.get_data("mag")).max() < 1e-9
    assert [mark["text"] for mark in recorded_events(folder, "mark")] == ["eyes shut"]
    assert [event["state"] for event in recorded_events(folder, "state")] == ["track"]
    manifest = json.loads(only(folder, "*_opmctl.json").read_text())
    assert manifest["label"]["participant"] == "<b>07</b>" and manifest["n_samples"] == raw.n_times


def test_two_consoles_agree_and_closing_one_changes_nothing(open_console, qtbot, port, tmp_path):
    with serving(simulated_loop()[0], port, data_folder=tmp_path), Client(port) as client:
        one = open_console()
        one.until(lambda: one.window.coils.currents.boxes)
        one.window.tabs.setCurrentWidget(one.window.coils)
        one.window.coils.gains.boxes["ki_per_s"].setValue(12)
        one.click("pid")
        one.window.coils.currents.boxes["By"].setValue(1000)
        one.click("currents")
        one.click_sensor("S02", Qt.MouseButton.RightButton)
        client.mark("<i>before</i> the second")
        client.record_start(participant="P")

        two = open_console()
        two.sees("recording", "RECORDING 0:")
        two.until(lambda: two.window.coils.currents.boxes["By"].value() == 38)
        assert two.window.coils.gains.boxes["ki_per_s"].value() == 12
        assert two.window.scan.participant.text() == "P"
        assert two.window.sensors.map.condition("S02-Z") == "bad"
        assert any("<i>before</i>" in entry.text for entry in two.window.link.run.log)
        one.until(lambda: one.window.link.run.log == two.window.link.run.log)

        one.until(lambda: "Null the room first" in one.button("hold").toolTip())
        assert not one.button("hold").isEnabled()

        one.leave()
        status = client.status()
        assert status["recording"] and status["state"] == "manual" and status["coil_mA"]["By"] == 38


def test_it_finds_a_new_daemon_with_another_rig_by_itself(open_console, port):
    operator = open_console()
    for rig, n_sensors in (("cap2", 6), ("helmet50", 54)):
        with serving(simulated_loop(rig)[0], port):
            operator.until(lambda n=n_sensors: len(operator.window.sensors.map.spots) == n)
            operator.sees("field", "NOT NULLED")
            operator.until(lambda: not operator.window.traces.canvas.stale)
        operator.sees("recording", "NO DAEMON")


def test_a_daemon_that_sends_no_samples_is_not_shown_as_live(open_console, port):
    def lose():
        raise DeviceLost("The cable is out.")

    loop, _ = simulated_loop()
    with serving(loop, port):
        operator = open_console()
        operator.until(lambda: operator.window.link.silence < 0.5)
        loop.devices.source.daq.read = loop.devices.source.daq.start = lose
        operator.sees("field", "NO SAMPLES")
        assert operator.window.traces.canvas.stale
        assert "The cable is out" in operator.window.log.item(0).text()


def test_paging_picking_pausing_shortcuts_and_the_remembered_layout(open_console, qtbot, port):
    with serving(simulated_loop("helmet50")[0], port):
        operator = open_console()
        window, traces = operator.window, operator.window.traces

        def shown():
            return [channel.name for channel in traces.canvas.channels]

        operator.until(lambda: shown()[:1] == ["S01-Z"] and traces.canvas.envelope.column > 20)
        with qtbot.waitActive(window):
            window.activateWindow()
        qtbot.keyClick(window, Qt.Key.Key_PageDown)
        operator.until(lambda: shown()[0] == "S33-Z")
        operator.click_sensor("S03")
        operator.until(lambda: "S03-Z" in shown())

        qtbot.keyClick(window, Qt.Key.Key_F6)
        assert "Null the room first" in window.statusBar().currentMessage()

        operator.click("pause")
        operator.until(lambda: traces.canvas.notice == "PAUSED")
        column, samples = traces.canvas.envelope.column, operator.status["samples"]
        operator.until(lambda: operator.status["samples"] > samples + 300)
        assert traces.canvas.envelope.column == column

        operator.click("pick")
        operator.click("Untick listed")
        picker = operator.button("Untick listed").window()
        qtbot.keyClicks(picker.findChild(QLineEdit), "r1")
        qtbot.mouseClick(picker.findChild(QPushButton, "Tick listed"), Qt.MouseButton.LeftButton)
        picker.accept()
        operator.until(lambda: shown() == ["R1-Y", "R1-Z"])

        traces.seconds.setCurrentText("2 s")
        traces.notch.setChecked(True)
        window.findChild(QSplitter, "middle").setSizes([200, 400])
        operator.leave()
    again = open_console().window
    assert again.traces.seconds.currentText() == "2 s" and again.traces.notch.isChecked()
    top, bottom = again.findChild(QSplitter, "middle").sizes()
    assert bottom > top


def test_it_steers_a_replay(open_console, port, tmp_path):
    source = Playback(open_recording(record(tmp_path, [Block(0, samples(120_000))])), "take", 1)
    with serving(source, port):
        operator = open_console()
        operator.sees("field", "REPLAY")
        assert "This is a replay" in operator.button("null").toolTip()
        operator.click("play")
        operator.until(lambda: operator.status["playback"]["paused"])
        operator.window.transport.position.setValue(500)
        operator.until(lambda: round(operator.status["playback"]["position_s"]) == 50)
        operator.until(lambda: operator.window.link.silence > 1.3)
        assert not operator.window.traces.canvas.stale


def test_the_command_saves_a_screenshot_and_the_demo_opens_a_console(port, tmp_path):
    opmctl("console", "--port", port, "--screenshot", tmp_path / "a.png", "--after", 0.1)
    assert QImage(str(tmp_path / "a.png")).width() > 600
    assert not opmctl("demo", "--duration", 1, "--port", port).stdout  # so no terminal view
    assert only(tmp_path / "config", "console.ini")


def test_it_fits_draws_and_applies_a_field_map(open_console, port, tmp_path):
    loop, lab = simulated_loop(scene="nodding", paced=False)
    loop.after_recording = lambda files, *span: save_observations(lab, files.__getitem__, *span)
    loop.controller.start("track")
    with serving(loop, port, data_folder=tmp_path), Client(port, timeout=60) as client:
        start = polled_status(client, lambda status: status["state"] == "track")["samples"]
        client.record_start()
        polled_status(client, lambda status: status["samples"] > start + 20_000)
        client.record_stop()
        loop.devices.source.daq._pacer = Pacer()  # from here on, at a pace that a window can follow
        operator = open_console()
        operator.sees("field", "NULLED")
        operator.click("open_map")
        operator.click("fit")
        dialog = operator.window.field_map
        operator.until(lambda: dialog.found)
        assert "cannot reach" in dialog.summary.text()
        assert np.ptp(dialog._images["corrected"].image) > 0.01
        dialog.grab().save(str(tmp_path / "map.png"))
        operator.click("map")
        operator.until(lambda: any("field map" in e.text for e in operator.window.link.run.log))


def test_it_switches_to_the_cleaned_stream_and_back(open_console, qtbot, port):
    with serving(simulated_loop("cap2")[0], port):
        operator = open_console()
        traces = operator.window.traces
        for last in ("dBy/dz", "G1", "dBy/dz"):
            operator.until(
                lambda last=last: traces.canvas.channels and traces.canvas.channels[-1].name == last
            )
            operator.until(lambda: traces.canvas.envelope.history.end and not traces.canvas.stale)
            traces.cleaned.click()
