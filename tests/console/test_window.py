import itertools

import numpy as np
import pytest
from PySide6.QtCore import QPoint, Qt
from PySide6.QtGui import QImage
from PySide6.QtWidgets import QLineEdit, QPushButton, QSplitter

from opmctl import Block, Client, Event
from opmctl.cli import replay
from opmctl.devices.pacing import Pacer
from opmctl.devices.simulated_lab import save_observations
from opmctl.errors import DeviceLost
from opmctl.loop.playback import Playback
from opmctl.recording.opening import open_recording
from tests.support.daemons import (
    opmctl,
    polled_status,
    serving,
    serving_daemon,
    simulated_loop,
)
from tests.support.files import only
from tests.support.recordings import record, samples
from tests.support.rooms import in_long_blocks, tracked

pytestmark = pytest.mark.slow


def test_two_consoles_agree_and_closing_one_changes_nothing(open_console, qtbot, port, tmp_path):
    with serving(simulated_loop()[0], port, data_folder=tmp_path), Client(port) as client:
        one = open_console()
        one.until(lambda: one.window.coils.currents.boxes)
        one.window.tabs.setCurrentIndex(1)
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
        assert two.window.scan.form.participant.text() == "P"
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

        traces.rows.setCurrentText("32 rows")

        def shown():
            return [channel.name for channel in traces.canvas.channels]

        operator.until(
            lambda: shown()[::31] == ["S01-Z", "S32-Z"] and traces.canvas.envelope.column > 20
        )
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

        operator.click("Left")
        operator.until(
            lambda: all(c.position_m and c.position_m[0] < 0 for c in traces.canvas.channels)
        )
        operator.click("All")
        operator.click("butterfly")
        operator.until(lambda: traces.canvas.overlaid and len(shown()) == 58)
        operator.click("butterfly")

        operator.click("pick")
        operator.click("Untick listed")
        picker = operator.button("Untick listed").window()
        qtbot.keyClicks(picker.findChild(QLineEdit), "r1")
        qtbot.mouseClick(picker.findChild(QPushButton, "Tick listed"), Qt.MouseButton.LeftButton)
        picker.accept()
        operator.until(lambda: shown() == ["R1-Y", "R1-Z"])

        traces.seconds.setCurrentText("2 s")
        traces.notch.setChecked(False)
        window.findChild(QSplitter, "middle").setSizes([200, 400])
        operator.leave()
    again = open_console().window
    assert again.traces.seconds.currentText() == "2 s" and not again.traces.notch.isChecked()
    top, bottom = again.findChild(QSplitter, "middle").sizes()
    assert bottom > top


def test_it_reviews_a_run(open_console, qtbot, port, tmp_path):
    data = samples(120_000) * 0.01
    data[:21, 60_000:] += 1e-9  # a filter that ran on through a seek would ring with this
    marks = [Event(round(at * 1200.012), "mark", {"text": "go"}) for at in (20, 80)]
    source = Playback(open_recording(record(tmp_path, [Block(0, data)], marks)), "take", 1)
    with serving(source, port):
        operator = open_console()
        canvas, slider = operator.window.traces.canvas, operator.window.transport.position

        def shows(seconds, within=0.1):
            envelope, history = canvas.envelope, canvas.envelope.history
            end = envelope.column * envelope.samples_per_column / history.sfreq
            return abs(end + history.time_offset - seconds) < within

        operator.sees("field", "REPLAY")
        assert "This is a replay" in operator.button("null").toolTip()
        operator.click("preset1")
        assert "not saved" in operator.window.statusBar().currentMessage()
        operator.click("play")
        operator.until(lambda: operator.status["playback"]["paused"])
        along = QPoint(round(0.7 * slider.width()), slider.height() // 2)
        qtbot.mouseClick(slider, Qt.MouseButton.LeftButton, pos=along)
        operator.until(lambda: shows(70, 1.5) and operator.window.link.silence > 1.3)
        assert np.abs(canvas.envelope.high[:21]).max() < 3e-12 and not canvas.stale
        for button, seconds in (("next_mark", 85), ("last_mark", 25)):
            operator.click(button)
            operator.until(
                lambda s=seconds: shows(s) and operator.button("next_mark").isEnabled() == (s == 25)
            )
            assert [e.text for e in canvas.envelope.history.events(0) if e.kind == "mark"] == ["go"]


@pytest.mark.parametrize("stays", [True, False])
def test_the_viewer_stays_open_at_the_end_unless_a_script_listens_too(
    port, tmp_path, monkeypatch, stays
):
    folder, seen = record(tmp_path, [Block(0, samples(600))]), []

    def view(daemon, port, window):
        with serving_daemon(daemon), Client(port) as viewer, Client(port) as script:
            streams = [client.stream() for client in ((viewer,) if stays else (viewer, script))]
            while daemon.listeners < len(streams):
                next(streams[0])
            viewer.playback(paused=False)
            statuses = (item for item in streams[0] if isinstance(item, dict))
            seen.extend(itertools.islice((s for s in statuses if s["samples"] == 600), 5))

    for name, value in (("has_display", lambda: True), ("run_with_view", view)):
        monkeypatch.setattr(replay, name, value)
    replay.replay(folder, paused=True, port=port)
    assert (len(seen) == 5) == stays


def test_the_command_saves_a_screenshot_and_the_demo_opens_a_console(port, tmp_path):
    opmctl("console", "--port", port, "--screenshot", tmp_path / "a.png", "--after", 0.1)
    assert QImage(str(tmp_path / "a.png")).width() > 600
    assert not opmctl("demo", "--duration", 1, "--port", port).stdout  # so no terminal view
    assert only(tmp_path / "config", "console.ini")


def test_it_fits_draws_and_applies_a_field_map(open_console, port, tmp_path):
    loop, lab = simulated_loop(in_long_blocks("wearable13"), "nodding", paced=False)
    loop.after_recording = lambda files, *span: save_observations(lab, files.__getitem__, *span)
    loop.controller.start("track")
    with serving(loop, port, data_folder=tmp_path), Client(port, timeout=60) as client:
        start = polled_status(client, lambda status: status["state"] == "track")["samples"]
        client.record_start()
        polled_status(client, lambda status: status["samples"] > start + 20_000)
        loop.devices.source.daq._pacer = Pacer()  # from here on, at a pace that a window can follow
        operator = open_console()
        operator.sees("recording", "RECORDING")
        operator.click("open_map")
        operator.click("fit")
        dialog = operator.window.field_map
        assert "Press Stop" in dialog.summary.text()
        client.record_stop()
        operator.until(dialog.motion.text)
        operator.click("fit")
        operator.until(lambda: dialog.found)
        assert "cannot reach" in dialog.summary.text()
        assert np.ptp(dialog._images["corrected"].image) > 0.01
        dialog.grab().save(str(tmp_path / "map.png"))
        operator.click("map")
        operator.until(lambda: any("field map" in e.text for e in operator.window.link.run.log))
        operator.until(lambda: "was applied" in dialog.summary.text())


def test_cleaned_can_be_toggled_on_a_paused_picture(open_console, port):
    with serving(simulated_loop("cap2")[0], port):
        operator = open_console()
        canvas = operator.window.traces.canvas
        operator.window.traces.rows.setCurrentText("32 rows")
        operator.until(lambda: canvas.envelope and canvas.envelope.column > 20)
        operator.click("pause")
        operator.until(lambda: canvas.notice == "PAUSED")
        before = canvas.envelope
        assert canvas.channels[-1].name == "G1"
        operator.click("cleaned")
        operator.until(lambda: canvas.channels[-1].name == "dBy/dz")
        assert canvas.notice == "PAUSED" and canvas.envelope.column == before.column
        assert canvas.envelope.high[0, -10:] == pytest.approx(before.high[0, -10:], rel=1e-3, abs=0)


def test_one_button_maps_the_field_and_the_head_is_shown(open_console, port, tmp_path):
    loop, _ = simulated_loop(tracked(in_long_blocks("wearable13")), "nodding", paced=False)
    read, pacer = loop.devices.source.daq.read, Pacer()
    loop.devices.source.daq.read = lambda: pacer.wait(0.003) or read()  # as a window can follow
    loop.controller.start("track")
    with serving(loop, port):
        operator = open_console()
        operator.sees("field", "NULLED")
        panel, dialog = operator.window.field, operator.window.field_map
        operator.until(lambda: "not measured" in panel.at_head.text())
        operator.until(lambda: panel.head.verdict[0] == "Head in the working volume")
        operator.click("open_map")
        operator.click("map_live")
        operator.until(lambda: "slowly" in dialog.live.prompt.text())
        operator.until(lambda: "mapped and mended" in dialog.live.prompt.text())
        operator.until(lambda: "±" in panel.at_head.text())
