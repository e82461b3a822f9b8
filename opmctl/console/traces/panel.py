"""The traces and their settings. All of these change the display alone."""

from collections.abc import Iterable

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
from opmctl.console.traces.picker import Picker
from opmctl.messages.info import ChannelInfo

_SCALES = [step * 10.0**power for power in range(-13, -8) for step in (1, 2, 5)]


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

        self.rows = _choice(
            "rows", "Channels on a page", ((f"{n} rows", n) for n in (8, 16, 32, 64, 96, 128)), 32
        )
        self.seconds = _choice(
            "seconds", "Time window ([ and ])", ((f"{s} s", s) for s in (1, 2, 5, 10, 20, 30)), 10
        )
        self.scale = _choice(
            "scale",
            "Field per row (+ and -)",
            ((theme.field_text(s), s) for s in _SCALES),
            _SCALES[9],
        )
        self.high_pass = _choice(
            "high_pass", "High-pass, for display only", _corners("HP", 0.1, 1, 5, 13), 0
        )
        self.low_pass = _choice(
            "low_pass", "Low-pass, for display only", _corners("LP", 30, 40, 80, 130), 0
        )
        self.notch = theme.configured(
            QCheckBox("Notch"),
            objectName="notch",
            toolTip="Mains and its harmonics, for display only",
        )
        self.pause = theme.configured(
            QPushButton("Pause"),
            objectName="pause",
            checkable=True,
            toolTip="The display only (Ctrl+P)",
        )
        self.cleaned = theme.configured(QCheckBox("Cleaned"), objectName="cleaned")
        pick = theme.configured(QPushButton("Channels…"), objectName="pick")
        self.toolbar = QHBoxLayout()
        for widget in (
            pick,
            self.rows,
            self.seconds,
            self.scale,
            self.high_pass,
            self.low_pass,
            self.notch,
            self.cleaned,
        ):
            self.toolbar.addWidget(widget)
        self.toolbar.addStretch()
        self.toolbar.addWidget(self.pause)
        body = QHBoxLayout()
        body.setSpacing(0)
        body.addWidget(self.canvas)
        body.addWidget(self.scroll_bar)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addLayout(self.toolbar)
        layout.addLayout(body, 1)

        pick.clicked.connect(self._pick)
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
            "+": lambda: _nudge(self.scale, -1),
            "=": lambda: _nudge(self.scale, -1),
            "-": lambda: _nudge(self.scale, 1),
            "[": lambda: _nudge(self.seconds, -1),
            "]": lambda: _nudge(self.seconds, 1),
        }.items():
            QShortcut(QKeySequence(key), self, slot)

    def set_run(self, run: Run) -> None:
        self._run = run
        self.pause.setChecked(False)
        steps = ", ".join(run.info.cleaning.steps)
        self.cleaned.setEnabled(bool(steps))
        self.cleaned.setToolTip(
            f"For display only: {steps}" if steps else "Too few channels are placed."
        )
        self.canvas.make_room_for([channel.name for channel in self._channels])
        self._list_rows()

    def reveal(self, name: str) -> None:
        """Bring a channel into view, and highlight it."""
        self.canvas.chosen = name
        self._hidden.discard(name)
        self._list_rows()
        names = [self._channels[row].name for row in self._rows]
        at = names.index(name) - self.scroll_bar.value() if name in names else 0
        if not 0 <= at < self.rows.currentData():
            self.scroll_bar.setValue(names.index(name) - self.rows.currentData() // 2)

    def refresh(self, stale_notice: str = "") -> None:
        canvas, run = self.canvas, self._run
        canvas.stale = bool(stale_notice)
        canvas.notice = stale_notice or ("PAUSED" if self._frozen else "")
        fresh = False
        if run:
            history = self._frozen or run.history
            view = self._view(run, history)
            if not canvas.envelope or (canvas.envelope.history, canvas.envelope.view) != (
                history,
                view,
            ):
                canvas.envelope = Envelope(history, view)
                canvas.channels = [self._channels[row] for row in view.rows]
            fresh = canvas.envelope.update()
            canvas.tesla_per_lane = self.scale.currentData()
            canvas.bad = set(run.status.bad)
            if not self._frozen:
                canvas.saturated = set(run.status.saturated)
        looks = canvas.notice, canvas.envelope, canvas.tesla_per_lane, canvas.bad, canvas.chosen
        if fresh or looks != self._drawn:
            self._drawn = looks
            canvas.update()

    @property
    def _channels(self) -> list[ChannelInfo]:
        return self._run.info.channels if self._run else []

    def _view(self, run: Run, history: History) -> View:
        per_page = self.rows.currentData()
        self.scroll_bar.setPageStep(per_page)
        self.scroll_bar.setMaximum(max(len(self._rows) - per_page, 0))
        rows = tuple(self._rows[self.scroll_bar.value() :][:per_page])
        while (
            self.seconds.currentIndex()
            and self.seconds.currentData() * history.sfreq > history.capacity
        ):
            _nudge(self.seconds, -1)  # longer than so many channels leave room for
        notch = run.info.mains_Hz if self.notch.isChecked() else 0.0
        return View(
            rows,
            tuple(self._channels[row].unit == "T" for row in rows),
            Filters(self.high_pass.currentData(), self.low_pass.currentData(), notch),
            self.seconds.currentData(),
            self.canvas.columns,
        )

    def _list_rows(self) -> None:
        self._rows = [row for row, c in enumerate(self._channels) if c.name not in self._hidden]
        self.scroll_bar.setMaximum(max(len(self._rows) - self.rows.currentData(), 0))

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


def _choice(name: str, tip: str, options: Iterable[tuple[str, float]], first: float) -> QComboBox:
    box = theme.configured(QComboBox(), objectName=name, toolTip=tip)
    for text, value in options:
        box.addItem(text, value)
    box.setCurrentIndex(box.findData(first))
    return box


def _corners(name: str, *hertz: float) -> list[tuple[str, float]]:
    return [(f"{name} off", 0), *((f"{name} {value:g} Hz", value) for value in hertz)]


def _nudge(box: QComboBox, by: int) -> None:
    box.setCurrentIndex(min(max(box.currentIndex() + by, 0), box.count() - 1))
