"""The tracked head against the coils' working volume, from above and from the side."""

import math
from collections import deque

from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPaintEvent, QPen
from PySide6.QtWidgets import QWidget

from opmctl.console import theme
from opmctl.fields.rotations import matrix_of
from opmctl.messages.status import Head

_HEAD_MM = 100
_HEIGHT, _CAPTION = 90, 16
# The room's axes that run rightwards and upwards in each view.
_VIEWS = {"above": (2, 0), "side": (0, 1)}


class HeadView(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setMinimumHeight(_HEIGHT)
        self.setToolTip("The dashed box is the working volume, for the centre of the head.")
        self.hide()
        self._head: Head | None = None
        self._volume = [200.0] * 3
        self._trail: deque[list[float]] = deque(maxlen=30)

    def tell(self, head: Head | None, volume_mm: list[float] | None) -> None:
        self._head, self._volume = head, volume_mm or self._volume
        if head and head.tracked and head.position_mm:
            self._trail.append(head.position_mm)
        self.setVisible(head is not None)
        self.setAccessibleName(self.verdict[0])
        self.update()

    @property
    def verdict(self) -> tuple[str, str]:
        """In words, and as a colour."""
        if not (self._head and self._head.tracked and self._head.position_mm):
            return "Head not tracked", theme.BAD
        pairs = zip(self._head.position_mm, self._volume, strict=True)
        if (beyond := max(abs(mm) - half for mm, half in pairs)) > 0:
            return f"Head {math.ceil(beyond / 10)} cm out of the volume", theme.WARN
        return "Head in the working volume", theme.GOOD

    def paintEvent(self, _: QPaintEvent) -> None:
        words, colour = self.verdict
        width, height = self.width() / len(_VIEWS), self.height() - _CAPTION
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(QColor(colour))
            painter.drawText(
                QRectF(0, 0, self.width(), _CAPTION), Qt.AlignmentFlag.AlignLeft, words
            )
            for index, (title, axes) in enumerate(_VIEWS.items()):
                area = QRectF(index * width, _CAPTION, width - 3, height)
                painter.setClipRect(area)
                painter.fillRect(area, QColor(theme.BACKGROUND))
                painter.setPen(QColor(theme.FAINT))
                painter.drawText(area.adjusted(3, 0, 0, 0), Qt.AlignmentFlag.AlignLeft, title)
                self._paint_view(painter, area, axes, QColor(colour))

    def _paint_view(
        self, painter: QPainter, area: QRectF, axes: tuple[int, int], colour: QColor
    ) -> None:
        (across, up), half = axes, self._volume
        scale = (
            min(area.width() / (half[across] + _HEAD_MM), area.height() / (half[up] + _HEAD_MM)) / 2
        )

        def point(mm: list[float]) -> QPointF:
            """A head that is far outside stays at the edge."""
            x = min(max(mm[across] * scale, -area.width() / 2), area.width() / 2)
            y = min(max(mm[up] * scale, -area.height() / 2), area.height() / 2)
            return area.center() + QPointF(x, -y)

        painter.setBrush(Qt.BrushStyle.NoBrush)
        painter.setPen(QPen(QColor(theme.FAINT), 1, Qt.PenStyle.DashLine))
        painter.drawRect(QRectF(point([-mm for mm in half]), point(half)))
        if not (self._head and self._head.position_mm and self._head.quaternion):
            return
        painter.setPen(QColor(theme.LINE))
        painter.drawPolyline([point(mm) for mm in self._trail])
        centre, nose = point(self._head.position_mm), matrix_of(self._head.quaternion)[:, 1]
        radius = _HEAD_MM * scale
        painter.setPen(QPen(colour, 2))
        painter.drawEllipse(centre, radius, radius)
        painter.drawLine(centre, centre + QPointF(nose[across], -nose[up]) * 1.5 * radius)
