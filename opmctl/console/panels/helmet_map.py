"""The sensors seen from above. Each is a pie, filled by the share of its range that is in use."""

import math
from dataclasses import dataclass

import numpy as np
from PySide6.QtCore import QLineF, QPointF, QRectF, Qt, Signal
from PySide6.QtGui import QColor, QFontMetrics, QMouseEvent, QPainter, QPaintEvent, QPen
from PySide6.QtWidgets import QWidget

from opmctl.aliases import Array, Vector
from opmctl.console import theme
from opmctl.messages.info import ChannelInfo
from opmctl.signal.topography import flattened
from opmctl.textfiles.text import sensor_of

_STRIP = 30  # pixels for the row of references


@dataclass
class Spot:
    """One sensor, with all its axes."""

    name: str
    channels: list[str]
    reference: bool
    position: Vector | None
    centre: QPointF | None = None
    radius: float = 0.0


class HelmetMap(QWidget):
    picked = Signal(str, bool)  # the channel, and whether by the right button

    def __init__(self) -> None:
        super().__init__()
        self.setMinimumSize(160, 130)
        self.setMouseTracking(True)
        self.spots: list[Spot] = []
        self.chosen: str | None = None
        self._used: dict[str, float | None] = {}
        self._flags: dict[str, set[str]] = {}
        self._outline: QRectF | None = None
        self._laid_out_for: object = None

    def set_channels(self, channels: list[ChannelInfo]) -> None:
        spots: dict[str, Spot] = {}
        for channel in (c for c in channels if c.unit == "T"):
            name, reference = sensor_of(channel.name), channel.kind == "ref"
            spot = Spot(name, [], reference, None if reference else channel.position_m)
            spots.setdefault(name, spot).channels.append(channel.name)
        self.spots, self._laid_out_for = list(spots.values()), None

    def tell(self, used: dict[str, float | None], flags: dict[str, set[str]]) -> None:
        """`flags` has channel names under the keys of `SIGNS`. The first that fits is shown."""
        self._used, self._flags = used, flags
        self.update()

    def condition(self, channel: str) -> str:
        return next((flag for flag, names in self._flags.items() if channel in names), "")

    def describe(self, channel: str) -> str:
        used = f"uses {100 * (self._used.get(channel) or 0):.0f} % of its range"
        flag = self.condition(channel)
        return f"{channel}: {WORDS[flag]}; {used}" if flag else f"{channel} {used}"

    def mousePressEvent(self, event: QMouseEvent) -> None:
        """A second click on a sensor goes on to its next axis."""
        if spot := self._at(event.position()):
            right = event.button() == Qt.MouseButton.RightButton
            channel = self._worst(spot)
            if self.chosen in spot.channels:
                channel = spot.channels[
                    (spot.channels.index(self.chosen) + (not right)) % len(spot.channels)
                ]
            self.picked.emit(channel, right)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        spot = self._at(event.position())
        parts = [self.describe(channel) for channel in spot.channels] if spot else []
        self.setToolTip(theme.tip(". ".join(parts)) if parts else "")

    def paintEvent(self, _: QPaintEvent) -> None:
        if self._laid_out_for != self.size():
            self._lay_out()
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(theme.BACKGROUND))
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(QPen(QColor(theme.LINE), 2))
            if head := self._outline:
                painter.drawEllipse(head)
                x, y = head.center().x(), head.top()
                painter.drawPolyline([QPointF(x - 8, y), QPointF(x, y - 8), QPointF(x + 8, y)])
            for spot in self.spots:
                self._paint_spot(painter, spot)

    def _at(self, point: QPointF) -> Spot | None:
        near = [(QLineF(point, s.centre).length() - s.radius, s) for s in self.spots if s.centre]
        distance, spot = min(near, key=lambda pair: pair[0], default=(math.inf, None))
        return spot if distance < 5 else None

    def _worst(self, spot: Spot) -> str:
        order = ["bad", "", "noisy", "flat", "latched", "saturated"]
        return max(
            spot.channels, key=lambda c: (order.index(self.condition(c)), self._used.get(c) or 0)
        )

    def _paint_spot(self, painter: QPainter, spot: Spot) -> None:
        assert spot.centre is not None
        channel, r = self._worst(spot), spot.radius
        condition, share = self.condition(channel), min(self._used.get(channel) or 0, 1)
        box = QRectF(spot.centre.x() - r, spot.centre.y() - r, 2 * r, 2 * r)
        ground, sign = SIGNS.get(condition, ("#1d3a30", ""))
        painter.setPen(
            QPen(QColor(theme.TEXT), 2.5)
            if self.chosen in spot.channels
            else QPen(QColor(theme.LINE))
        )
        painter.setBrush(QColor(ground))
        painter.drawRoundedRect(box, 2, 2) if spot.reference else painter.drawEllipse(box)
        if not sign:
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(
                QColor(theme.GOOD if share < 0.5 else theme.WARN if share < 0.8 else "#ff8f4d")
            )
            painter.drawPie(box.adjusted(1, 1, -1, -1), 90 * 16, -int(max(share, 0.04) * 360 * 16))
        painter.setPen(QColor(theme.BACKGROUND if sign else theme.TEXT))
        font, centred = self.font(), Qt.AlignmentFlag.AlignCenter
        for size in (12, 11, 10, 9):
            font.setPixelSize(size)
            if named := QFontMetrics(font).horizontalAdvance(spot.name) <= 2 * r + 1 and r > 8:
                painter.setFont(font)
                painter.drawText(box.adjusted(-4, 0.6 * r * bool(sign), 4, 0), centred, spot.name)
                box.setHeight(1.05 * r)  # the sign goes above it
                break
        font.setBold(True)
        font.setPixelSize(max(int((0.9 if named else 1.5) * r), 6))
        painter.setFont(font)
        painter.drawText(box.adjusted(-4, -4, 4, 4), centred, sign)

    def _lay_out(self) -> None:
        """Placed sensors go on a head, the others in a grid, and references in a row beneath."""
        self._laid_out_for, self._outline = self.size(), None
        references = [spot for spot in self.spots if spot.reference]
        placed = [spot for spot in self.spots if spot.position]
        others = [spot for spot in self.spots if not spot.reference and not spot.position]
        area = QRectF(self.rect()).adjusted(4, 4, -4, -4 - _STRIP * bool(references))
        _grid(references, QRectF(area.left(), area.bottom(), area.width(), _STRIP))
        split = area.width() * (0.75 if placed and others else 1 if placed else 0)
        _grid(others, area.adjusted(split, 0, 0, 0))
        if placed:
            area.setWidth(split)
            self._project(placed, area.adjusted(0, 6, 0, 0))

    def _project(self, spots: list[Spot], area: QRectF) -> None:
        flat: Array = flattened(np.array([spot.position for spot in spots])) * [1, -1]
        gaps = np.linalg.norm(flat[:, None] - flat, axis=2) + 9 * np.eye(len(flat))
        radius = float(np.clip(0.48 * np.median(gaps.min(axis=1)), 0.02, 0.16))
        # A small patch of sensors fills the view, and the head runs off its edges.
        low, high = flat.min(axis=0) - 1.5 * radius, flat.max(axis=0) + 1.5 * radius
        if (high - low).max() > 1.4:
            low, high = np.minimum(low, -1.05), np.maximum(high, 1.05)
        scale = min(*(np.array([area.width(), area.height()]) / (high - low)), 26 / radius)
        top = area.center() - QPointF(*((low + high) / 2 * scale))
        self._outline = QRectF(top - QPointF(scale, scale), top + QPointF(scale, scale))
        for spot, (across, down) in zip(spots, flat * scale, strict=True):
            spot.centre, spot.radius = top + QPointF(across, down), max(radius * scale, 3)


WORDS = {
    "saturated": "saturated",
    "latched": "saturated earlier",
    "flat": "flat",
    "noisy": "noisy",
    "bad": "marked bad",
}
SIGNS = {
    "saturated": (theme.BAD, "!"),
    "latched": (theme.WARN, "!"),
    "flat": (theme.ACCENT, "="),
    "noisy": (theme.MARK, "~"),
    "bad": ("#6b7280", "✕"),
}


def _grid(spots: list[Spot], area: QRectF) -> None:
    if not spots:
        return

    def cell(columns: int) -> float:
        return min(area.width() / columns, area.height() / math.ceil(len(spots) / columns), 44)

    columns = max(range(1, len(spots) + 1), key=cell)
    size = cell(columns)
    left = area.center().x() - columns * size / 2
    for index, spot in enumerate(spots):
        row, column = divmod(index, columns)
        spot.centre = QPointF(left + (column + 0.5) * size, area.top() + (row + 0.5) * size)
        spot.radius = 0.44 * size
