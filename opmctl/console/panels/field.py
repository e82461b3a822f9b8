"""Each coil term's residual and current, now and over the last minute."""

import math
from collections import deque

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPaintEvent
from PySide6.QtWidgets import QHBoxLayout, QProgressBar, QVBoxLayout, QWidget

from opmctl.console import rules, theme
from opmctl.console.link import Run
from opmctl.console.panels.head import HeadView
from opmctl.messages.info import CoilInfo, Info
from opmctl.messages.states import RESTING
from opmctl.messages.status import Status
from opmctl.units import MILLI, NANO

_LOW, _HIGH = -3.0, 1.8  # decades of nT: from 1 pT to 63 nT
_HISTORY_S = 60
_ROW = 18
_MIDDLE, _RIGHT = Qt.AlignmentFlag.AlignVCenter, Qt.AlignmentFlag.AlignRight


def _decades(nanotesla: float) -> float:
    return min(math.log10(max(abs(nanotesla), 10**_LOW)), _HIGH)


class Table(QWidget):
    """The white tick on a residual's bar is its tolerance."""

    def __init__(self) -> None:
        super().__init__()
        self._rows: list[tuple[CoilInfo, float | None]] = []
        self._currents: dict[str, float | None] = {}
        self._limits: dict[str, float] = {}
        self._busiest: list[str] = []  # of matrix coils, which have no row of their own

    def tell(self, info: Info, status: Status) -> None:
        self._rows, self._currents = rules.residuals(info, status), status.coil_mA
        self._limits = {c.name: c.limit or 1.0 for c in info.channels if c.kind == "coil"}
        loads = {name: abs(self._currents[name] or 0) / most for name, most in self._limits.items()}
        self._busiest = sorted(loads, key=lambda name: -loads[name]) if info.terms else []
        self.setFixedHeight(_ROW * (len(self._rows) + 1) if self._rows else 0)
        self.update()

    def paintEvent(self, _: QPaintEvent) -> None:
        spare = max(self.width() - 226, 20)
        bar, current = (
            QRectF(150, 0, 0.62 * spare, _ROW),
            QRectF(self.width() - 0.38 * spare, 0, 0.38 * spare, _ROW),
        )
        with QPainter(self) as painter:
            painter.setPen(QColor(theme.FAINT))
            painter.drawText(QRectF(0, 0, 144, _ROW), _RIGHT | _MIDDLE, "Residual")
            painter.drawText(
                bar.adjusted(0, 0, 30, 0), _MIDDLE, "| tolerance" if spare > 150 else ""
            )
            heading = "Current, of its limit" if spare > 160 else "Current"
            heading = "Highest currents" if self._busiest else heading
            painter.drawText(QRectF(0, 0, self.width(), _ROW), _RIGHT | _MIDDLE, heading)
            for index, (coil, value) in enumerate(self._rows):
                painter.translate(0, _ROW)
                painter.setPen(QColor(theme.SERIES[index % len(theme.SERIES)]))
                painter.drawText(QRectF(0, 0, 60, _ROW), _MIDDLE, coil.term)
                self._paint_residual(
                    painter, bar, value, coil.tolerance, coil.unit.removeprefix("nT")
                )
                for name in self._busiest[index : index + 1] if self._busiest else [coil.name]:
                    self._paint_current(painter, current, name)

    def _paint_residual(
        self, painter: QPainter, bar: QRectF, value: float | None, tolerance: float, per: str
    ) -> None:
        def x(nanotesla: float) -> float:
            return bar.width() * (_decades(nanotesla) - _LOW) / (_HIGH - _LOW)

        painter.setPen(QColor(theme.TEXT))
        text = (
            "not known"
            if value is None
            else theme.field_text((round(value, 3) + 0) * NANO).replace("fT", "pT") + per
        )
        painter.drawText(QRectF(56, 0, 88, _ROW), _RIGHT | _MIDDLE, text)
        painter.fillRect(bar.adjusted(0, 3, 0, -3), QColor(theme.BACKGROUND))
        if value is not None:
            colour = theme.GOOD if abs(value) <= tolerance else theme.WARN
            painter.fillRect(QRectF(bar.left(), 3, max(x(value), 2), _ROW - 6), QColor(colour))
        painter.fillRect(QRectF(bar.left() + x(tolerance), 1, 2, _ROW - 2), QColor(theme.TEXT))

    def _paint_current(self, painter: QPainter, bar: QRectF, name: str) -> None:
        milliamps = self._currents[name] or 0.0
        share = milliamps * MILLI / self._limits[name]
        text = f"{name} {milliamps:.0f} mA" if self._busiest else f"{milliamps:.2f} mA"
        painter.drawText(QRectF(bar.left() - 76, 0, 72, _ROW), _RIGHT | _MIDDLE, text)
        painter.fillRect(bar.adjusted(0, 3, 0, -3), QColor(theme.BACKGROUND))
        filled = QRectF(bar.center().x(), 3, share * bar.width() / 2, _ROW - 6).normalized()
        painter.fillRect(filled, QColor(theme.BAD if abs(share) > 0.95 else theme.ACCENT))
        painter.fillRect(QRectF(bar.center().x(), 1, 1, _ROW - 2), QColor(theme.FAINT))


class Field(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.stage = QProgressBar(maximum=100)
        self.table, self.at_head, self.head = Table(), theme.ElidedLabel(), HeadView()
        self.noise = theme.plain_label("")
        self.noise.setStyleSheet(f"color: {theme.WARN}")
        self.noise.setWordWrap(True)
        self.noise.hide()
        self._plot = theme.still_plot()
        self._plot.setRange(xRange=(-_HISTORY_S, 0), yRange=(_LOW, _HIGH), padding=0.02)
        self._plot.getAxis("left").setTicks(
            [[(n, theme.field_text(10.0**n * NANO)) for n in range(-3, 2)]]
        )
        self._plot.getAxis("bottom").setTicks([[(-s, f"-{s} s") for s in (45, 30, 15)]])
        self._plot.setToolTip("Gradients are per metre. The dashed lines are the tolerances.")
        dashed = pg.mkPen(theme.FAINT, style=Qt.PenStyle.DashLine)
        self._tolerances = [self._plot.addLine(y=_HIGH + 1, pen=dashed) for _ in range(2)]
        self.curves = [self._plot.plot(pen=colour, connect="finite") for colour in theme.SERIES]
        self._past: deque[list[float]] = deque(maxlen=_HISTORY_S * 12)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        for widget in (self.stage, self.noise, self.at_head, self.table):
            layout.addWidget(widget)
        layout.addLayout(beside := QHBoxLayout(), 1)
        beside.addWidget(self.head, 1)
        beside.addWidget(self._plot, 1)

    def set_run(self, run: Run) -> None:
        self._past.clear()
        for curve in self.curves:
            curve.setData([], [])
        tolerances = sorted({coil.tolerance for coil in run.info.nulled_terms})
        for index, line in enumerate(self._tolerances):
            line.setValue(_decades(tolerances[index]) if index < len(tolerances) else _HIGH + 1)
        self._plot.setVisible(bool(run.info.coils))
        self.at_head.setVisible(bool(run.info.coils))

    def refresh(self, run: Run) -> None:
        status, state = run.status, run.status.state
        busy = state not in RESTING
        self.stage.setValue(round(100 * status.progress) if busy else 0)
        self.stage.setFormat("Replay" if status.playback else state.words + ": %p%" * busy)
        self.noise.setText(status.noise_warning or "")
        self.noise.setVisible(bool(status.noise_warning))
        self.table.tell(run.info, status)
        self.at_head.colour = theme.WARN if status.head_note else theme.TEXT
        self.at_head.setText(rules.head_field_words(status))
        self.head.tell(status.head, run.info.volume_mm)
        least = (
            self.stage.sizeHint().height() + 4 + (self.head.minimumHeight() + 3) * bool(status.head)
        )
        self.setMaximumHeight(10_000 if run.info.coils else least)
        now = status.seconds
        if self._past and self._past[-1][0] == now:
            return
        values = [value for _, value in rules.residuals(run.info, status)]
        self._past.append(
            [now, *(math.nan if value is None else _decades(value) for value in values)]
        )
        times, *series = np.array(self._past).T
        for curve, decades in zip(self.curves, series, strict=False):
            if np.isfinite(decades).any():
                curve.setData(times - now, decades)
