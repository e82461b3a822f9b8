"""Field mapping: fits in a process of its own, draws the map, and offers to apply it."""

import json
import shlex
import threading
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF
from PySide6.QtWidgets import (
    QDialog,
    QFileDialog,
    QGridLayout,
    QLineEdit,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from opmctl.aliases import Json
from opmctl.console import theme
from opmctl.console.actions import Actions
from opmctl.console.job import Job
from opmctl.console.link import Command, Run
from opmctl.console.panels.live_map import LiveMap
from opmctl.stream.client import Client

_HOW = (
    "1. Null the room. 2. Press Record as the motion capture starts, and ask for a minute of "
    "nodding and turning. 3. Press Stop, and the recording is named here. 4. Export the take from "
    "Motive as CSV, and name it here. 5. Press Fit, and then Apply."
)


class FieldMapDialog(QDialog):
    def __init__(self, parent: QWidget, actions: Actions, daemon: Sequence[str]) -> None:
        super().__init__(parent)
        self.setWindowTitle("Field map")
        self.resize(760, 560)
        self.found: Json | None = None
        self.recording, self.motion = QLineEdit(), QLineEdit()
        self.options = QLineEdit(placeholderText="Such as --sync-trigger TRIG1")
        self.summary = theme.plain_label(_HOW, wrap=True)
        self._fit = theme.configured(QPushButton("Fit"), objectName="fit")
        self._actions = actions
        self.job, self._applied = Job(self), threading.Event()
        self._offered: str | None = None
        self._still_recording: str | None = None
        self._pictures = pg.GraphicsLayoutWidget()
        self._images = {}
        for key, title in (("now", "Now"), ("corrected", "Corrected")):
            plot = self._pictures.addPlot(
                title=f"{title}, from above",
                labels={"left": ("forward", "m"), "bottom": ("right", "m")},
            )
            plot.setAspectLocked()
            plot.setMouseEnabled(False, False)
            plot.setMenuEnabled(False)
            plot.setRange(xRange=(-0.15, 0.15), yRange=(-0.15, 0.15))
            self._images[key] = pg.ImageItem(axisOrder="row-major")
            plot.addItem(self._images[key])
            angle = np.linspace(0, 2 * np.pi, 60)
            plot.plot(0.1 * np.cos(angle), 0.1 * np.sin(angle), pen=theme.TEXT)
        self._bar = pg.ColorBarItem(colorMap="viridis", label="nT", interactive=False)
        self._bar.setImageItem(list(self._images.values()))
        self._pictures.addItem(self._bar)

        self.live, self._from_files = LiveMap(actions, daemon, self._mapped_live), QWidget()
        self.live.hide()
        self._apply_button = actions.button("map", "Apply", self._apply)
        grid, column = QGridLayout(self._from_files), QVBoxLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        for row, (text, field) in enumerate(
            (("Recording", self.recording), ("Motion", self.motion), ("Options", self.options))
        ):
            grid.addWidget(theme.plain_label(text), row, 0)
            grid.addWidget(field, row, 1)
        for row, slot in enumerate((self._browse_recording, self._browse_motion)):
            grid.addWidget(browse := QPushButton("Browse…"), row, 2)
            browse.clicked.connect(slot)
        grid.addWidget(self._fit, 2, 2)
        grid.addWidget(self._apply_button, 3, 2)
        for widget in (self.live, self._from_files, self._pictures, self.summary):
            column.addWidget(widget, int(widget is self._pictures))
        for button in self.findChildren(QPushButton):
            button.setAutoDefault(False)
        self._fit.clicked.connect(self._start)

    def refresh(self, run: Run) -> None:
        self._still_recording = run.status.recording
        if (tracked := run.info.volume_mm is not None) == self.live.isHidden():
            self.live.setVisible(tracked)
            self._from_files.setVisible(not tracked)
            self.summary.setText("" if tracked else _HOW)
        self.live.refresh()
        closed = [each.path for each in run.recordings if not each.writing]
        if (last := run.status.last_recording) in closed and last != self._offered:
            self._offered = last
            self.recording.setText(last)
            # The simulator leaves its own motion capture beside the recording.
            self.motion.setText(str(next(Path(last).glob("*_motion.csv"), "")))
        if self._applied.is_set():
            self._applied.clear()
            self.found = None
            self.summary.setText("The map was applied. Keep still until the field tile is green.")

    def abandon(self) -> None:
        self.job.abandon()
        self.live.job.abandon()

    def reject(self) -> None:
        """With the dialog closed, nobody would see the prompts."""
        if self.live.job.busy:
            self.live.toggle()
        super().reject()

    def _mapped_live(self, worked: bool, output: str, said: str) -> None:
        self._finished(worked, output, said)
        self.found = None  # it has been applied

    def _browse_motion(self) -> None:
        name, _ = QFileDialog.getOpenFileName(
            self, "Motive export", self.motion.text(), "CSV (*.csv)"
        )
        self.motion.setText(name or self.motion.text())

    def _browse_recording(self) -> None:
        name = QFileDialog.getExistingDirectory(self, "Recording", self.recording.text())
        self.recording.setText(name or self.recording.text())

    def _start(self) -> None:
        if self._still_recording:
            return self.summary.setText("A recording is running. Press Stop, and then Fit.")
        if not (self.recording.text() and self.motion.text()):
            missing = "Motive's export" if self.recording.text() else "a recording"
            return self.summary.setText(f"Name {missing} first. {_HOW}")
        try:
            more = shlex.split(self.options.text())
        except ValueError as error:
            return self.summary.setText(f"Options: {error}.")
        self.found = None
        self._fit.setEnabled(False)
        self.summary.setText("Fitting…")
        files = [self.recording.text(), "--motion", self.motion.text()]
        self.job.run(["fieldmap", *files, *more, "--json"], self._finished)

    def _finished(self, worked: bool, output: str, said: str) -> None:
        self._fit.setEnabled(True)
        for image in self._images.values():
            image.clear()
        if not worked:
            return self.summary.setText(said[-600:])
        self.found = found = json.loads(output)
        planes, half = found["plane_nT"], found["plane_nT"]["half_width_m"]
        for key in planes.keys() & self._images.keys():
            self._images[key].setImage(
                np.array(planes[key]), rect=QRectF(-half, -half, 2 * half, 2 * half)
            )
        self._bar.setLevels((0, float(np.max(planes["now"]))))
        words = "{head_rms_nT:.3f} nT rms over the head; the fit explains {explained:.0%}."
        if found["correction"]:
            words += " Corrected: {corrected_head_rms_nT:.3f} nT."
            words += " The coils cannot reach {unreachable_rms_nT:.3f} nT."
        self.summary.setText(f"{words.format(**found)} {said}")

    def _apply(self) -> Command | None:
        if not (correction := self.found and self.found["correction"]):
            self._actions.message("There is no correction to apply. Fit a map first.").open()
            return None

        def send(client: Client) -> None:
            client.apply_map(correction)
            self._applied.set()

        return send
