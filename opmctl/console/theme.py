"""Colours and words that the panels share. Scanner control rooms are dim, so the theme is dark."""

import html
from collections.abc import Iterable
from typing import TypeVar

import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtGui import QColor, QPainter, QPaintEvent, QPalette
from PySide6.QtWidgets import QApplication, QComboBox, QGraphicsOpacityEffect, QLabel, QWidget

Widget = TypeVar("Widget", bound=QWidget)

BACKGROUND = "#14171c"
PANEL = "#22262e"
LINE = "#3a404c"
TEXT = "#e6e8eb"
FAINT = "#98a0ac"
GOOD = "#3ecf8e"
WARN = "#ffc247"
BAD = "#ff5c5c"
ACCENT = "#6cb6ff"
MARK = "#d79bff"
CHECKED = "QAbstractButton:checked { background: #2f6fb0; border: none; padding: 4px }"
SERIES = (ACCENT, WARN, GOOD, MARK, "#ff8f6b", "#5ee0e0", "#ff8fc7", "#c9d36a")


def apply(app: QApplication) -> None:
    app.setStyle("Fusion")
    palette = QPalette(QColor("#303642"), QColor(PANEL))
    role = QPalette.ColorRole
    for roles, colour in (
        ((role.WindowText, role.Text, role.ButtonText, role.ToolTipText), TEXT),
        ((role.Base, role.ToolTipBase), BACKGROUND),
        ((role.PlaceholderText,), FAINT),
        ((role.Highlight,), "#2f6fb0"),
    ):
        for each in roles:
            palette.setColor(each, QColor(colour))
    for each in (role.WindowText, role.Text, role.ButtonText):
        palette.setColor(QPalette.ColorGroup.Disabled, each, QColor("#6b7280"))
    palette.setColor(QPalette.ColorGroup.Disabled, role.Text, QColor(FAINT))
    palette.setColor(QPalette.ColorGroup.Disabled, role.PlaceholderText, QColor(LINE))
    app.setPalette(palette)
    pg.setConfigOptions(background=BACKGROUND, foreground=FAINT)


def configured(widget: Widget, **properties: object) -> Widget:
    """PySide takes properties as keywords too, but its type stubs know only some of them."""
    for name, value in properties.items():
        if not widget.setProperty(name, value):
            raise AttributeError(name)
    return widget


def plain_label(text: str = "", colour: str | None = None, wrap: bool = False) -> QLabel:
    """Qt would otherwise take a name such as <b> for markup."""
    label = QLabel(text, textFormat=Qt.TextFormat.PlainText, wordWrap=wrap)
    if colour:
        label.setStyleSheet(f"color: {colour}")
    return label


class ElidedLabel(QLabel):
    """One line of plain text that never widens its panel. What does not fit is in the tool tip."""

    def __init__(self, colour: str = TEXT) -> None:
        super().__init__(textFormat=Qt.TextFormat.PlainText)
        self.setMinimumWidth(1)
        self.colour = colour

    def setText(self, text: str) -> None:
        if text != self.text():
            super().setText(text)
            self.setToolTip(tip(text) if text else "")

    def paintEvent(self, _: QPaintEvent) -> None:
        text = self.fontMetrics().elidedText(self.text(), Qt.TextElideMode.ElideRight, self.width())
        with QPainter(self) as painter:
            painter.setPen(QColor(self.colour))
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignVCenter, text)


def choice(name: str, tip: str, options: Iterable[tuple[str, object]], first: object) -> QComboBox:
    box = configured(QComboBox(), objectName=name, toolTip=tip)
    for text, value in options:
        box.addItem(text, value)
    box.setCurrentIndex(box.findData(first))
    return box


def tip(text: str) -> str:
    return f"<qt>{html.escape(text)}</qt>"


def fade(panel: QWidget, stale: bool) -> None:
    """What is no longer live must not look as if it were."""
    if stale != (panel.graphicsEffect() is not None):
        panel.setGraphicsEffect(QGraphicsOpacityEffect(panel, opacity=0.25) if stale else None)  # type: ignore[arg-type]
        for plot in panel.findChildren(pg.PlotWidget):  # which paint past their parent's effect
            plot.getPlotItem().setOpacity(0.25 if stale else 1)


def still_plot() -> pg.PlotWidget:
    """A plot that a stray drag cannot throw off its scale."""
    plot = pg.PlotWidget()
    plot.setMouseEnabled(False, False)
    plot.setMenuEnabled(False)
    plot.hideButtons()
    plot.showGrid(True, True, 0.15)
    plot.setMinimumSize(120, 90)
    return plot


def field_text(tesla: float) -> str:
    unit, size = next(
        (u for u in (("nT", 1e-9), ("pT", 1e-12)) if abs(tesla) >= 0.9995 * u[1]), ("fT", 1e-15)
    )
    return f"{tesla / size:.3g} {unit}"


def clock_text(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return (
        f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"
        if minutes >= 60
        else f"{minutes}:{rest:02d}"
    )
