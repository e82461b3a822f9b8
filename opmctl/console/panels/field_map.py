"""Field mapping: fits in a process of its own, draws the map, and offers to apply it."""

import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QProcess, QRectF
from PySide6.QtWidgets import QDialog, QFileDialog, QGridLayout, QLineEdit, QPushButton, QWidget

from opmctl.aliases import Json
from opmctl.console import theme
from opmctl.console.actions import Actions
from opmctl.console.link import Command

_HOW = (
    "Null the room. Start a recording and the motion capture together, and ask for a minute of "
    "nodding and turning. Export the take from Motive as CSV, name it here, and fit."
)


class FieldMapDialog(QDialog):
    def __init__(self, parent: QWidget, actions: Actions) -> None:
        super().__init__(parent)
        self.setWindowTitle("Field map")
        self.resize(760, 560)
        self.found: Json | None = None
        self.recording, self.motion = QLineEdit(), QLineEdit()
        self.options = QLineEdit(
            placeholderText="As for opmctl fieldmap, such as --sync-trigger TRIG1"
        )
        self.summary = theme.plain_label(_HOW, wrap=True)
        self._fit = theme.configured(QPushButton("Fit"), objectName="fit")
        self._actions = actions
        browse = QPushButton("Browse…")
        self._process = QProcess(self)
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

        grid = QGridLayout(self)
        for row, (text, field) in enumerate(
            (("Recording", self.recording), ("Motion", self.motion), ("Options", self.options))
        ):
            grid.addWidget(theme.plain_label(text), row, 0)
            grid.addWidget(field, row, 1)
        grid.addWidget(browse, 1, 2)
        grid.addWidget(self._fit, 2, 2)
        grid.addWidget(self._pictures, 3, 0, 1, 3)
        grid.addWidget(self.summary, 4, 0, 1, 2)
        grid.addWidget(actions.button("map", "Apply", self._apply), 4, 2)
        for button in self.findChildren(QPushButton):
            button.setAutoDefault(False)
        browse.clicked.connect(self._browse)
        self._fit.clicked.connect(self._start)
        self._process.finished.connect(self._finished)

    def offer(self, last_recording: str | None) -> None:
        if last_recording and last_recording != self.recording.text():
            self.recording.setText(last_recording)
            # The simulator leaves its own motion capture beside the recording.
            self.motion.setText(str(next(Path(last_recording).glob("*_motion.csv"), "")))
        self.show()

    def _browse(self) -> None:
        name, _ = QFileDialog.getOpenFileName(
            self, "Motive export", self.motion.text(), "CSV (*.csv)"
        )
        self.motion.setText(name or self.motion.text())

    def _start(self) -> None:
        try:
            more = shlex.split(self.options.text())
        except ValueError as error:
            return self.summary.setText(f"Options: {error}.")
        self.found = None
        self._fit.setEnabled(False)
        self.summary.setText("Fitting…")
        files = [self.recording.text(), "--motion", self.motion.text()]
        self._process.start(sys.executable, ["-m", "opmctl", "fieldmap", *files, *more, "--json"])

    def _finished(self, code: int) -> None:
        self._fit.setEnabled(True)
        said = bytes(self._process.readAllStandardError().data()).decode(errors="replace").strip()
        for image in self._images.values():
            image.clear()
        if code:
            return self.summary.setText(said[-600:])
        self.found = found = json.loads(bytes(self._process.readAllStandardOutput().data()))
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
        return lambda client: client.apply_map(correction)
