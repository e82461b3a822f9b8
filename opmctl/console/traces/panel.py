"""The traces and their settings. All of these change the display alone."""

from collections.abc import Callable

import numpy as np
from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QKeySequence, QShortcut
from PySide6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QHBoxLayout,
    QPushButton,
    QScrollBar,
    QVBoxLayout,
    QWidget,
)

from opmctl.console import theme
from opmctl.console.history import History
from opmctl.console.link import Run
from opmctl.console.traces.canvas import Canvas
from opmctl.console.traces.envelope import Envelope, Filters, View
from opmctl.console.traces.groups import Groups
from opmctl.console.traces.picker import Picker
from opmctl.console.traces.scales import SCALES, fitted
from opmctl.messages.info import ChannelInfo
from opmctl.signal.live_cleaning import LiveCleaning

_AUTO = 0.0
_FRAMES_PER_FIT = 20


class Traces(QWidget):
    chosen = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.canvas = Canvas()
        self.scroll_bar = QScrollBar(Qt.Orientation.Vertical)
        self._run: Run | None = None
        self._frozen: History | None = None
        self._hidden: set[str] = set()
        self._rows: list[int] = []
        self._drawn: object = None
        self._channels: list[ChannelInfo] = []  # with those that cleaning adds
        self._cleaning: LiveCleaning | None = None
        self._frames = 0
        self.can_filter: Callable[[], bool] = lambda: True  # False while SciPy is being loaded

        self.rows = theme.choice(
            "rows",
            "Channels on a page",
            [("Rows to fit", 0), *((f"{n} rows", n) for n in (8, 16, 32, 64, 96, 128))],
            0,
        )
        self.seconds = theme.choice(
            "seconds", "Time window ([ and ])", ((f"{s} s", s) for s in (1, 2, 5, 10, 20, 30)), 10
        )
        self.scale, self.reference_scale = (
            theme.choice(
                name,
                tip,
                [(f"{kind} auto", _AUTO), *((theme.field_text(s), s) for s in SCALES)],
                _AUTO,
            )
            for name, kind, tip in (
                ("scale", "Scalp", "Field per row of the scalp channels (+ and -)"),
                ("reference_scale", "Refs", "Field per row of the references"),
            )
        )
        self.high_pass = theme.choice(
            "high_pass", "High-pass, for display only", _corners("HP", 0.1, 1, 2, 5, 13), 2
        )
        self.low_pass = theme.choice(
            "low_pass", "Low-pass, for display only", _corners("LP", 30, 40, 80, 130), 40
        )
        self.notch = theme.configured(
            QCheckBox("Notch"),
            objectName="notch",
            checked=True,
            toolTip="Mains and its harmonics, for display only",
        )
        self.pause = theme.configured(
            QPushButton("Pause"),
            objectName="pause",
            checkable=True,
            styleSheet=theme.CHECKED,
            toolTip="The display only (Ctrl+P)",
        )
        self.cleaned = theme.configured(QCheckBox("Cleaned"), objectName="cleaned", checked=True)
        self.butterfly = theme.configured(
            QCheckBox("Butterfly"), objectName="butterfly", toolTip="All good sensors, overlaid"
        )
        pick = theme.configured(QPushButton("Channels…"), objectName="pick")
        self.groups = Groups()
        toolbars = QHBoxLayout(), QHBoxLayout()
        for widget in (self.groups, pick, self.rows, self.butterfly):
            toolbars[0].addWidget(widget)
        toolbars[0].addStretch()
        toolbars[0].addWidget(self.pause)
        scales, filters = (self.scale, self.reference_scale), (self.high_pass, self.low_pass)
        for widget in (self.seconds, *scales, *filters, self.notch, self.cleaned):
            toolbars[1].addWidget(widget)
        toolbars[1].addStretch()
        body = QHBoxLayout()
        body.setSpacing(0)
        body.addWidget(self.canvas)
        body.addWidget(self.scroll_bar)
        self._column = layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        for toolbar in toolbars:
            layout.addLayout(toolbar)
        layout.addLayout(body, 1)

        pick.clicked.connect(self._pick)
        self.groups.changed.connect(self._list_rows)
        self.cleaned.toggled.connect(lambda _: self._list_rows())
        self.pause.toggled.connect(self._freeze)
        self.canvas.clicked.connect(self.chosen)
        self.canvas.scrolled.connect(
            lambda rows: self.scroll_bar.setValue(self.scroll_bar.value() + rows)
        )
        page = QScrollBar.SliderAction
        for key, slot in {
            "Ctrl+P": self.pause.toggle,
            "PgUp": lambda: self.scroll_bar.triggerAction(page.SliderPageStepSub),
            "PgDown": lambda: self.scroll_bar.triggerAction(page.SliderPageStepAdd),
            "+": lambda: self._rescale(-1),
            "=": lambda: self._rescale(-1),
            "-": lambda: self._rescale(1),
            "[": lambda: _nudge(self.seconds, -1),
            "]": lambda: _nudge(self.seconds, 1),
        }.items():
            QShortcut(QKeySequence(key), self, slot)

    def add_footer(self, widget: QWidget) -> None:
        self._column.addWidget(widget)

    def set_run(self, run: Run) -> None:
        self._run, self._cleaning = run, LiveCleaning(run.info.layout, run.info.cleaning)
        self._channels = [ChannelInfo.of(channel) for channel in self._cleaning.layout.channels]
        self.pause.setChecked(False)
        steps = ", ".join(run.info.cleaning.steps)
        self.cleaned.setEnabled(bool(steps))
        self.cleaned.setToolTip(
            f"For display only: {steps}" if steps else "Too few channels are placed."
        )
        self.canvas.make_room_for([channel.name for channel in self._channels])
        self.groups.offer(self._channels)
        self._list_rows()

    def reveal(self, name: str) -> None:
        """Bring a channel into view, and highlight it."""
        self.canvas.chosen = name
        self._hidden.discard(name)
        if not all(self.groups.admits(c) for c in self._channels if c.name == name):
            self.groups.show_all()
        self._list_rows()
        names = [self._channels[row].name for row in self._rows]
        at = names.index(name) - self.scroll_bar.value() if name in names else 0
        if not 0 <= at < self._per_page:
            self.scroll_bar.setValue(names.index(name) - self._per_page // 2)

    def refresh(self, stale_notice: str = "") -> None:
        canvas, run = self.canvas, self._run
        canvas.stale = bool(stale_notice)
        canvas.notice = stale_notice or ("PAUSED" if self._frozen else "")
        fresh = False
        if run:
            history = self._frozen or run.history
            view, envelope = self._view(run, history), canvas.envelope
            if not envelope or (envelope.history, envelope.view) != (history, view):
                cleaning = None if view.cleaned_without is None else self._cleaning
                canvas.envelope = envelope = Envelope(history, view, cleaning)
                canvas.channels = [self._channels[row] for row in view.rows]
                canvas.overlaid, self._frames = self.butterfly.isChecked(), 0
            fresh = envelope.update()
            self._choose_scales(envelope, set(run.status.bad))
            canvas.bad = set(run.status.bad)
            if not self._frozen:
                canvas.saturated = set(run.status.saturated)
        scales = dict(canvas.tesla_per_lane)
        looks = canvas.notice, canvas.envelope, scales, canvas.bad, canvas.chosen
        if fresh or looks != self._drawn:
            self._drawn = looks
            canvas.update()

    def _choose_scales(self, envelope: Envelope, bad: set[str]) -> None:
        canvas, due = self.canvas, self._frames % _FRAMES_PER_FIT == 0
        self._frames += 1
        for kind, box in (("meg", self.scale), ("ref", self.reference_scale)):
            if box.currentData() != _AUTO:
                canvas.tesla_per_lane[kind] = box.currentData()
            elif due and not self._frozen:  # so that two views of one artefact can be compared
                rows = np.array([c.kind == kind and c.name not in bad for c in canvas.channels])
                now = canvas.tesla_per_lane[kind]
                canvas.tesla_per_lane[kind] = fitted(envelope, rows, now, canvas.overlaid)

    def _rescale(self, by: int) -> None:
        """From wherever the automatic scale has got to."""
        at = SCALES.index(self.canvas.tesla_per_lane["meg"]) + by
        self.scale.setCurrentIndex(1 + min(max(at, 0), len(SCALES) - 1))
        self.canvas.tesla_per_lane["meg"] = self.scale.currentData()

    def _view(self, run: Run, history: History) -> View:
        rows, bad = self._rows, frozenset(run.status.bad)
        if self.butterfly.isChecked():
            sensors = (row for row in rows if self._channels[row].unit == "T")
            rows = [row for row in sensors if self._channels[row].name not in bad]
        per_page = max(len(rows), 1) if self.butterfly.isChecked() else self._per_page
        self.rows.setEnabled(not self.butterfly.isChecked())
        self.scroll_bar.setPageStep(per_page)
        self.scroll_bar.setMaximum(max(len(rows) - per_page, 0))
        rows = rows[self.scroll_bar.value() :][:per_page]
        while (
            self.seconds.currentIndex()
            and self.seconds.currentData() * history.sfreq > history.capacity
        ):
            _nudge(self.seconds, -1)  # longer than so many channels leave room for
        notch = run.info.mains_Hz if self.notch.isChecked() else 0.0
        filters = Filters(self.high_pass.currentData(), self.low_pass.currentData(), notch)
        return View(
            tuple(rows),
            tuple(self._channels[row].unit == "T" for row in rows),
            filters if self.can_filter() else Filters(),
            self.seconds.currentData(),
            self.canvas.columns,
            bad if self._is_cleaned else None,
            history.seeks,
        )

    @property
    def _per_page(self) -> int:
        return int(self.rows.currentData() or self.canvas.named_rows)

    @property
    def _is_cleaned(self) -> bool:
        return self.cleaned.isChecked() and bool(self._run and self._run.info.cleaning.steps)

    def _list_rows(self) -> None:
        wired = len(self._run.info.channels) if self._run else 0
        self._rows = [
            row
            for row, c in enumerate(self._channels if self._is_cleaned else self._channels[:wired])
            if c.name not in self._hidden and self.groups.admits(c)
        ]
        self.scroll_bar.setMaximum(max(len(self._rows) - self._per_page, 0))

    def _freeze(self, paused: bool) -> None:
        self._frozen = self._run.history.frozen() if paused and self._run else None

    def _pick(self) -> None:
        names = [channel.name for channel in self._channels]
        picker = Picker(self, names, set(names) - self._hidden)

        def take() -> None:
            self._hidden = set(names) - set(picker.picked)
            self._list_rows()

        picker.accepted.connect(take)
        picker.open()


def _corners(name: str, *hertz: float) -> list[tuple[str, float]]:
    return [(f"{name} off", 0), *((f"{name} {value:g} Hz", value) for value in hertz)]


def _nudge(box: QComboBox, by: int) -> None:
    box.setCurrentIndex(min(max(box.currentIndex() + by, 0), box.count() - 1))
