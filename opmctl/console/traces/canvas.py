"""Paints the traces, their names, the time axis, the scale bar and the events."""

from collections.abc import Sequence

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt, Signal
from PySide6.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent, QPen, QWheelEvent
from PySide6.QtWidgets import QWidget

from opmctl.console import theme
from opmctl.console.traces.envelope import Envelope
from opmctl.console.traces.raster import rasterise
from opmctl.console.traces.scales import SCALES
from opmctl.messages.events import Gap, Mark, Trigger
from opmctl.messages.info import ChannelInfo

_RIGHT, _TOP, _BOTTOM = 70, 16, 18
_COLOURS = ("#c4ccd8", theme.ACCENT, theme.BAD, theme.WARN)  # scalp, others, saturated, chosen
_PALETTE = [QColor(colour).rgb() for colour in (theme.BACKGROUND, *_COLOURS)]
_KINDS = {"meg": "Scalp", "ref": "Refs"}
_LEAST_TEXT = 10  # pixels
_ALIGN = Qt.AlignmentFlag


class Canvas(QWidget):
    scrolled = Signal(int)
    clicked = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        self.setMinimumSize(300, 160)
        self.envelope: Envelope | None = None
        self.channels: Sequence[ChannelInfo] = ()
        self.tesla_per_lane = dict.fromkeys(_KINDS, SCALES[6])
        self.overlaid = False  # as a butterfly: the channels of each kind share a lane
        self.saturated: set[str] = set()
        self.bad: set[str] = set()
        self.chosen: str | None = None
        self.notice = ""
        self.stale = False
        self._left = 60

    def make_room_for(self, names: Sequence[str]) -> None:
        self._left = min(max(map(self.fontMetrics().horizontalAdvance, names)) + 14, 140)

    @property
    def columns(self) -> int:
        return max(self.width() - self._left - _RIGHT, 1)

    @property
    def named_rows(self) -> int:
        """How many fit with every name legible."""
        return min(int(self._area.height() // (_LEAST_TEXT + 2)), 32)

    @property
    def _area(self) -> QRectF:
        return QRectF(self._left, _TOP, self.columns, self.height() - _TOP - _BOTTOM)

    @property
    def _kinds(self) -> list[str]:
        return [kind for kind in _KINDS if any(c.kind == kind for c in self.channels)]

    @property
    def _lane(self) -> float:
        return self._area.height() / len(self._kinds if self.overlaid else self.channels)

    def wheelEvent(self, event: QWheelEvent) -> None:
        self.scrolled.emit(-round(event.angleDelta().y() / 40))

    def mousePressEvent(self, event: QMouseEvent) -> None:
        lane = (event.position().y() - _TOP) / self._area.height() * len(self.channels)
        if 0 <= lane < len(self.channels) and not self.overlaid:
            self.clicked.emit(self.channels[int(lane)].name)

    def paintEvent(self, _: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(theme.BACKGROUND))
            if self.envelope and self.channels:
                self._paint_traces(painter, self.envelope)
                self._paint_axis(painter, self.envelope)
                self._paint_scales(painter)
                self._paint_events(painter, self.envelope)
                self._paint_names(painter)
            if self.notice:
                self._paint_notice(painter)

    def _paint_traces(self, painter: QPainter, envelope: Envelope) -> None:
        # About the median, which a spell of saturation does not drag away as it would the mean.
        filled = np.flatnonzero(np.isfinite(envelope.low[0]))
        if not filled.size:
            return
        some = filled[:: 1 + len(filled) // 200]
        middles = np.median(envelope.low[:, some] + envelope.high[:, some], axis=1) / 2
        zeros, spans, colours = [], [], []
        for channel, middle in zip(self.channels, middles, strict=True):
            sensor, name = channel.unit == "T", channel.name
            zeros.append(middle if sensor else 2.5 if channel.kind == "trigger" else 0.0)
            spans.append(
                self.tesla_per_lane[channel.kind] if sensor else 2.2 * (channel.limit or 3.5)
            )
            plain = int(channel.kind != "meg")
            colours.append(2 if name in self.saturated else 3 if name == self.chosen else plain)
        zero, span = (np.array(values, np.float32)[:, None] for values in (zeros, spans))
        low, high = (envelope.low - zero) / span, (envelope.high - zero) / span
        lanes = (
            np.array([self._kinds.index(c.kind) for c in self.channels]) if self.overlaid else None
        )
        pixels = rasterise(low, high, np.array(colours), int(self._area.height()), lanes)
        height, width = pixels.shape
        image = QImage(pixels.data, width, height, width, QImage.Format.Format_Indexed8)
        image.setColorTable(_PALETTE)
        painter.drawImage(self._area, image)

    def _x(self, envelope: Envelope, sample: float) -> float:
        behind = envelope.column - sample / envelope.samples_per_column
        return self._area.right() - behind * self.columns / envelope.view.columns

    def _paint_axis(self, painter: QPainter, envelope: Envelope) -> None:
        area, seconds, sfreq = self._area, envelope.view.seconds, envelope.history.sfreq
        offset = envelope.history.time_offset
        now = envelope.column * envelope.samples_per_column / sfreq + offset
        step = next((s for s in (0.1, 0.2, 0.5, 1, 2, 5) if s / seconds * area.width() > 70), 10)
        painter.setPen(QColor(theme.FAINT))
        for tick in range(max(int(np.ceil((now - seconds) / step)), 0), int(now / step) + 1):
            x = self._x(envelope, (tick * step - offset) * sfreq)
            painter.drawLine(QPointF(x, area.bottom()), QPointF(x, area.bottom() + 3))
            box = QRectF(x - 40, area.bottom() + 2, 80, _BOTTOM - 2)
            painter.drawText(box, _ALIGN.AlignCenter, f"{tick * step:.{int(step < 1)}f} s")

    def _paint_scales(self, painter: QPainter) -> None:
        # A bar of a few lanes where one would be too short to see, or of part of a tall one.
        area, lane, kinds = self._area, self._lane, self._kinds
        lanes = 0.2 if self.overlaid else next((n for n in (1, 2, 5, 10) if n * lane >= 14), 20)
        for index, kind in enumerate(kinds):
            x, y = area.right() + 8, area.top() + (index + 0.5) * area.height() / len(kinds)
            colour = QColor(theme.TEXT if kind == "meg" else theme.ACCENT)
            painter.fillRect(QRectF(x, y - lanes * lane / 2, 3, lanes * lane), colour)
            painter.setPen(colour)
            size = theme.field_text(lanes * self.tesla_per_lane[kind])
            box = QRectF(x + 7, y - 20, _RIGHT - 15, 40)
            painter.drawText(box, _ALIGN.AlignVCenter, f"{size}\n{_KINDS[kind]}")

    def _paint_events(self, painter: QPainter, envelope: Envelope) -> None:
        area, free_from = self._area, [0.0] * 4  # a row of triggers, then three of marks
        first = (envelope.column - envelope.view.columns) * envelope.samples_per_column
        for event in envelope.history.events(int(first))[-300:]:
            x = self._x(envelope, event.sample)
            if isinstance(event, Gap):
                end = self._x(envelope, event.end)
                span = QRectF(x, area.top(), max(end - x, 2), area.height()).intersected(area)
                painter.fillRect(span, QColor("#4a1d22"))
                painter.setPen(QColor(theme.BAD))
                painter.drawText(QPointF(span.left() + 3, area.center().y()), "GAP")
            elif area.left() <= x <= area.right():
                row = "trigger" if isinstance(event, Trigger) else "mark"
                colour = QColor(theme.GOOD if row == "trigger" else theme.MARK)
                painter.setPen(
                    QPen(
                        colour,
                        1,
                        Qt.PenStyle.DotLine if row == "trigger" else Qt.PenStyle.SolidLine,
                    )
                )
                painter.drawLine(QPointF(x, area.top()), QPointF(x, area.bottom()))
                words = event.text if isinstance(event, Mark) else event.channel
                words = painter.fontMetrics().elidedText(
                    " ".join(words.split()), Qt.TextElideMode.ElideRight, 200
                )
                lines = [0] if row == "trigger" else [1, 2, 3]
                if (line := next((n for n in lines if x > free_from[n]), None)) is not None:
                    width = painter.fontMetrics().horizontalAdvance(words) + 6
                    box = QRectF(x + 1, line * _TOP, width, _TOP)
                    painter.fillRect(box, QColor(theme.BACKGROUND))
                    painter.drawText(box, _ALIGN.AlignCenter, words)
                    free_from[line] = box.right()

    def _paint_names(self, painter: QPainter) -> None:
        lane, font = self._lane, painter.font()
        font.setPixelSize(int(np.clip(lane, _LEAST_TEXT, 12)))
        names = (
            [_KINDS[k] for k in self._kinds] if self.overlaid else [c.name for c in self.channels]
        )
        # Where not every name fits, the chosen one is among those that do.
        every = int(np.ceil(_LEAST_TEXT / lane))
        first = names.index(self.chosen) % every if self.chosen in names else 0
        for index, name in list(enumerate(names))[first::every]:
            font.setStrikeOut(name in self.bad)
            painter.setFont(font)
            colour = (
                theme.BAD
                if name in self.saturated
                else theme.WARN
                if name == self.chosen
                else theme.FAINT
            )
            painter.setPen(QColor(colour))
            box = QRectF(0, _TOP + (index + 0.5) * lane - 8, self._left - 6, 16)
            text = painter.fontMetrics().elidedText(
                name, Qt.TextElideMode.ElideMiddle, self._left - 8
            )
            painter.drawText(box, _ALIGN.AlignRight | _ALIGN.AlignVCenter, text)

    def _paint_notice(self, painter: QPainter) -> None:
        font = self.font()
        font.setBold(True)
        font.setPixelSize(26 if self.stale else 18)
        painter.setFont(font)
        box = QRectF(self.rect()) if self.stale else QRectF(self.width() / 2 - 70, _TOP, 140, 28)
        painter.fillRect(box, QColor(20, 23, 28, 205))
        painter.setPen(QColor(theme.BAD if self.stale else theme.WARN))
        painter.drawText(box, _ALIGN.AlignCenter, self.notice)
