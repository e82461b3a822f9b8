"""The window: lays the panels out, keeps them up to date, and remembers how they were left."""

from pathlib import Path

from PySide6.QtCore import QByteArray, QSettings, QSize, Qt, QTimer
from PySide6.QtGui import QCloseEvent, QResizeEvent
from PySide6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QMainWindow,
    QScrollArea,
    QSplitter,
    QTabWidget,
    QVBoxLayout,
    QWidget,
)

from opmctl.console import theme
from opmctl.console.actions import Actions
from opmctl.console.averager import Averager
from opmctl.console.link import STALE_S, Link, Run
from opmctl.console.noise import Noise
from opmctl.console.panels.averages import Averages
from opmctl.console.panels.banner import Banner
from opmctl.console.panels.coils import Coils
from opmctl.console.panels.field import Field
from opmctl.console.panels.field_map import FieldMapDialog
from opmctl.console.panels.log import Log
from opmctl.console.panels.prompt import Prompt
from opmctl.console.panels.runs import Runs
from opmctl.console.panels.scan import Scan
from opmctl.console.panels.sensors import Sensors
from opmctl.console.panels.spectrum import Spectrum
from opmctl.console.panels.transport import Transport
from opmctl.console.traces.panel import Traces
from opmctl.messages.states import RESTING

FRAME_MS = 25
_FRAMES_PER_STATUS = 6
_FRAME = QSize(16, 40)
_ACROSS, _DOWN = Qt.Orientation.Horizontal, Qt.Orientation.Vertical


class Window(QMainWindow):
    def __init__(
        self, link: Link, where: str, settings: QSettings, key: Path | None = None
    ) -> None:
        super().__init__()
        self.link, self._where, self._settings = link, where, settings
        self._run: Run | None = None
        self._noise: Noise | None = None
        self._frames = 0
        self.commands = Actions(self, link)
        self.banner, self.prompt, self.averager = Banner(), Prompt(link), Averager(link)
        self.scan, self.coils = Scan(self.commands, settings), Coils(self.commands)
        self.traces, self.spectrum, self.log = Traces(), Spectrum(), Log()
        self.field, self.sensors = Field(), Sensors(self.commands)
        host, _, port = where.rpartition(":")
        daemon = ["--host", host, "--port", port, *["--key", str(key)] * bool(key)]
        self.field_map = FieldMapDialog(self, self.commands, daemon)
        self.scan.map_button.clicked.connect(self.field_map.show)
        self.transport = Transport(link, self.traces.seconds.currentData)
        self.averages, self.runs = Averages(self.averager), Runs(settings)
        self.triggers = theme.ElidedLabel(theme.GOOD)
        self.counters = theme.ElidedLabel()
        self.statusBar().addPermanentWidget(self.counters)
        self.traces.chosen.connect(self.choose)
        self.sensors.chosen.connect(self.choose)
        self.setWindowTitle("opmctl")
        self._lay_out()
        self._restore()
        self.timer = QTimer(self, interval=FRAME_MS, timerType=Qt.TimerType.PreciseTimer)
        self.timer.timeout.connect(self.refresh)
        self.timer.start()
        self.refresh()

    def choose(self, channel: str) -> None:
        self.sensors.map.chosen = channel
        self.traces.reveal(channel)

    def refresh(self) -> None:
        link = self.link
        if link.run is not self._run and link.run:
            self._adopt(link.run)
        flowing = link.silence < STALE_S or self.transport.halted
        if not link.connected:
            self.traces.refresh("NOT LIVE\nThere is no daemon")
        else:
            self.traces.refresh("" if flowing else "NOT LIVE\nNo samples are arriving")
        if self._frames % _FRAMES_PER_STATUS == 0:
            self._refresh_status(flowing)
        self._frames += 1
        while not link.refusals.empty():
            self.commands.message(link.refusals.get()).open()

    def disconnect_all(self) -> None:
        self.runs.end_jobs()
        self.field_map.abandon()
        self.averager.close()
        self.link.close()

    def resizeEvent(self, event: QResizeEvent) -> None:
        self.banner.setFixedHeight(max(64, self.height() // 11))
        super().resizeEvent(event)

    def closeEvent(self, event: QCloseEvent) -> None:
        """The daemon is told nothing: it goes on nulling and recording."""
        if self.runs.exporting.busy:
            self.commands.message("An export is running. Close the window once it is done.").open()
            return event.ignore()
        self.timer.stop()
        self._settings.setValue("geometry", self.saveGeometry())
        for splitter in self.findChildren(QSplitter):
            self._settings.setValue(splitter.objectName(), splitter.saveState())
        for box in self.traces.findChildren(QComboBox):
            self._settings.setValue(box.objectName(), box.currentText())
        for tick in self.traces.findChildren(QCheckBox):
            self._settings.setValue(tick.objectName(), tick.isChecked())
        super().closeEvent(event)

    def _adopt(self, run: Run) -> None:
        self._run, self._noise = run, Noise(run.info.channels, run.history)
        for panel in (self.traces, self.field, self.coils, self.transport):
            panel.set_run(run)
        self.sensors.set_channels(run.info.channels)
        simulated = " (simulated)" if run.info.simulated else ""
        self.setWindowTitle(f"{run.info.name}{simulated} - opmctl")

    def _refresh_status(self, flowing: bool) -> None:
        run, noise, connected = self._run, self._noise, self.link.connected
        self.commands.refresh()
        self.scan.refresh(run if connected else None)
        self.prompt.refresh(run.status.prompt if run and connected else None)
        for panel in (self.field, self.sensors, self.spectrum, self.averages, self.runs):
            theme.fade(panel, not (connected and flowing))
        self.transport.setEnabled(connected)
        if not (run and noise and connected):
            self.counters.setText("")
            self.triggers.setText("")
            return self.banner.disconnected(self._where)
        status = run.status
        resting = status.state in RESTING
        if noise.update(restart=not resting):
            self.spectrum.refresh(noise, self.sensors.map.chosen)
        self.transport.refresh(status.playback)
        self.banner.refresh(run, noise.flat | noise.noisy, flowing)
        self.sensors.refresh(status, noise if resting else None)
        self.coils.refresh(status)
        self.field.refresh(run)
        for each in (self.log, self.runs, self.field_map):
            each.refresh(run)
        self.averages.refresh()
        self._refresh_counters(run)

    def _refresh_counters(self, run: Run) -> None:
        status, disk = run.status, run.status.disk_left_s
        room = (
            "not known"
            if disk is None
            else f"{disk / 3600:.0f} h"
            if disk > 36_000
            else theme.clock_text(disk)
        )
        parts = [
            f"Running {theme.clock_text(status.seconds)}" if not status.playback else "Replay",
            f"{status.sfreq:.7g} Hz",
            f"Disk left {room}",
            f"Lost samples {status.lost_samples}",
        ]
        if status.loop:
            parts.insert(2, f"Loop {status.loop.words}")
        if unseen := max(run.missed - status.lost_samples, 0):
            parts.append(f"Not shown here {unseen}")
        self.counters.setText("    ".join(parts) + "  ")
        self.counters.colour = theme.BAD if status.lost_samples else theme.TEXT
        counts = status.trigger_counts
        shown = [f"{line}: {n}" for line, n in counts.items() if n or len(counts) <= 4]
        since = " since Record" if status.last_recording else ""
        self.triggers.setText(
            f"Triggers{since}   {'   '.join(shown) or 'none yet'}" if counts else ""
        )

    def _lay_out(self) -> None:
        self.tabs = QTabWidget()
        self.tabs.addTab(_scrolling(self.scan), "Scan")
        self.tabs.addTab(_scrolling(self.coils), "Coils")
        self.below = QTabWidget()
        for panel in (self.averages, self.spectrum, self.runs):
            self.below.addTab(panel, type(panel).__name__)
        self.traces.add_footer(self.triggers)
        middle = _splitter("middle", _DOWN, (self.traces, 620), (self.below, 380))
        right = _splitter("side", _DOWN, (self.field, 370), (self.sensors, 460), (self.log, 170))
        across = _splitter("across", _ACROSS, (self.tabs, 0), (middle, 1500), (right, 620))
        centre = QWidget()
        layout = QVBoxLayout(centre)
        layout.setContentsMargins(6, 6, 6, 0)
        for widget in (self.banner, self.prompt, self.transport):
            layout.addWidget(widget)
        layout.addWidget(across, 1)
        self.setCentralWidget(centre)

    def _restore(self) -> None:
        def stored(key: str) -> QByteArray:
            value = self._settings.value(key)
            return value if isinstance(value, QByteArray) else QByteArray()

        if not self.restoreGeometry(stored("geometry")):
            # The frame's size is not yet known, so room is left for it.
            self.resize(self.screen().availableSize() - _FRAME)
            self.setWindowState(Qt.WindowState.WindowMaximized)
        for splitter in self.findChildren(QSplitter):
            splitter.restoreState(stored(splitter.objectName()))
        for box in self.traces.findChildren(QComboBox):
            box.setCurrentText(str(self._settings.value(box.objectName(), "")))
        for tick in self.traces.findChildren(QCheckBox):
            was = self._settings.value(tick.objectName(), tick.isChecked())
            tick.setChecked(str(was).lower() == "true")


def _scrolling(panel: QWidget) -> QScrollArea:
    """For a small screen, or a rig with many coils."""
    area = theme.configured(QScrollArea(), widgetResizable=True)
    area.setFrameShape(QScrollArea.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    area.setWidget(panel)
    area.setMinimumWidth(panel.minimumSizeHint().width())
    return area


def _splitter(name: str, way: Qt.Orientation, *parts: tuple[QWidget, int]) -> QSplitter:
    splitter = theme.configured(
        QSplitter(way), objectName=name, childrenCollapsible=False, handleWidth=6
    )
    for index, (widget, share) in enumerate(parts):
        splitter.addWidget(widget)
        splitter.setStretchFactor(index, int(share > 0))
    splitter.setSizes([share or 215 for _, share in parts])
    return splitter
