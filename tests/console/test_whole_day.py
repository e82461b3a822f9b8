"""Two participants and an empty room, by mouse and keyboard alone."""

import json

import numpy as np
import pytest
from PySide6.QtGui import QDesktopServices
from PySide6.QtWidgets import QFileDialog

from opmctl.devices.pacing import Pacer
from opmctl.messages.states import RESTING
from tests.support.daemons import serving, simulated_loop
from tests.support.files import only, read_bids, read_with_mne, recorded_events
from tests.support.rooms import in_long_blocks

pytestmark = pytest.mark.slow


class Hurried(Pacer):
    """Four times real time while the room is being nulled. It never tries to catch up."""

    def __init__(self, controller):
        super().__init__()
        self.controller = controller

    def wait(self, seconds):
        super().wait(seconds if self.controller.state in RESTING else seconds / 4)
        self._deadline += max(0, super().behind())

    def behind(self):
        return 0.0


def rows(operator):
    table = operator.window.runs.table
    items = map(table.topLevelItem, range(table.topLevelItemCount()))
    return [[item.text(column) for column in range(1, 7)] for item in items][::-1]


def seat(operator, participant):
    operator.types("participant", participant)
    operator.click("null")
    operator.sees("field", "WORKING")
    operator.until(lambda: operator.window.banner.field.verdict.tone == "good")
    operator.sees("sensors", "SENSORS OK")  # with nothing to acknowledge


def record(operator, seconds):
    before = len(rows(operator))
    operator.types("duration", str(seconds))
    operator.click("record")
    operator.until(lambda: len(rows(operator)) > before)


def test_a_whole_day(open_console, port, tmp_path, monkeypatch):
    operator, data, opened = open_console(), tmp_path / "data", []
    window = operator.window
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(tmp_path / "bids"))
    monkeypatch.setattr(QDesktopServices, "openUrl", lambda url: opened.append(url) or True)
    operator.sees("field", "NO DAEMON")
    assert "no daemon" in operator.button("null").toolTip()
    assert window.minimumSizeHint().width() <= 1350 and window.minimumSizeHint().height() <= 690

    loop, _ = simulated_loop(in_long_blocks("wearable13"), "nodding")
    loop.devices.source.daq._pacer = Hurried(loop.controller)
    with serving(loop, port, data_folder=data):
        operator.sees("field", "NOT NULLED")
        operator.sees("sensors", "SATURATED")
        assert "Null the room first. Press Null." in operator.button("track").toolTip()
        operator.click("record")
        doubts = operator.question().text()
        assert "not nulled" in doubts and "Saturated: " in doubts and "No participant" in doubts
        operator.answer("Cancel")

        seat(operator, "<b>07</b>")
        for name, text in (("session", "a"), ("task", "nod"), ("operator", "K"), ("notes", "shy")):
            operator.types(name, text)
        operator.click_sensor("S05")
        operator.click("bad")
        operator.until(lambda: "S05-Z: marked bad" in window.sensors.map.describe("S05-Z"))
        record(operator, 0)
        operator.types("note", "eyes shut")
        operator.click("mark")
        operator.click("preset3")
        operator.until(lambda: "kept" in window.averages.evoked.counts.text())
        assert "TRIG1: " in window.triggers.text() and not window.scan.marks.note.text()
        operator.click("off")
        assert "saturate" in operator.question().text()
        operator.answer("Cancel")
        operator.sees_recorded(3)
        operator.click("stop")
        operator.answer("Stop")
        operator.until(lambda: window.scan.form.run.value() == 2)

        record(operator, 0)
        operator.sees_recorded(2)
        operator.click("off")
        operator.answer("Coils off")
        operator.until(lambda: window.banner.recording.verdict.tone == "warn")
        operator.sees_recorded(int(operator.status["recorded_s"]) + 3)
        operator.click("stop")
        operator.answer("Stop")
        assert any(entry.text.startswith("Saturated: ") for entry in window.link.run.log)

        seat(operator, "08")
        record(operator, 2)
        operator.until(lambda: rows(operator)[-1][4] and window.scan.form.isEnabled())
        operator.click("empty_room")
        record(operator, 1)
        for row in range(4):
            operator.until(lambda row=row: rows(operator)[row][5] not in ("Not yet", "Recording"))
        assert [row[:4] + row[5:] for row in rows(operator)] == [
            ["<b>07</b>", "a", "nod", "1", "✓ Good"],
            ["<b>07</b>", "a", "nod", "2", "✕ Repeat"],
            ["08", "a", "nod", "1", "✓ Good"],
            ["Empty room", "", "", "1", "✓ Good"],
        ]

        window.below.setCurrentWidget(window.runs)
        window.runs.table.setCurrentItem(window.runs.table.topLevelItem(1))
        operator.click("report")
        operator.click("bids")
        operator.until(lambda: window.runs.about.text().startswith("Wrote"))
    operator.sees("field", "NO DAEMON")
    assert window.traces.canvas.stale and window.field.graphicsEffect()

    assert opened[0].toLocalFile() == only(only(data, "*_sub-08_*run-001"), "*.html").as_posix()
    assert read_bids(only(tmp_path / "bids", "sub-08_ses-a_task-nod*.fif")).n_times == 2000
    folder = only(data, "*sub-b07b_ses-a_task-nod_run-001")
    raw = read_with_mne(folder)
    assert raw.info["bads"] == ["S05-Z"] and raw.times[-1] > 3
    assert np.abs(raw.get_data("mag")).max() < 1.5e-9
    assert [mark["text"] for mark in recorded_events(folder, "mark")] == ["eyes shut", "Moved"]
    labels = [json.loads(f.read_text())["label"] for f in sorted(data.rglob("*_opmctl.json"))]
    assert [(each["operator"], each["notes"]) for each in labels] == [
        ("K", "shy"),
        *[("K", "")] * 3,
    ]
