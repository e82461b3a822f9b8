"""The live averages of one trigger: the evoked field, a band's power, and a topography."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt
from PySide6.QtWidgets import QComboBox, QGridLayout, QHBoxLayout, QPushButton, QVBoxLayout, QWidget

from opmctl.aliases import Mask
from opmctl.console import theme
from opmctl.console.averager import Averager
from opmctl.signal.averages import BANDS, EVOKED_BAND, BandPower, Evoked, Result
from opmctl.signal.responses import Response
from opmctl.signal.topography import Topography
from opmctl.units import FEMTO

_MOST_POINTS = 125
_COLOURS = pg.ColorMap(None, ["#3b8bff", theme.LINE, "#ff5c3c"]).getLookupTable(nPts=255)


class Course(QWidget):
    """Every good channel over time. The clearest is picked out only if it stands out from noise."""

    def __init__(self, window: tuple[float, float], unit: float) -> None:
        super().__init__()
        self._unit, self._plot = unit, theme.still_plot()
        self._plot.setXRange(*window, padding=0)
        self._plot.getAxis("left").setWidth(36)
        self._plot.addLine(x=0, pen=theme.FAINT)
        self.channels = self._plot.plot(pen="#7f8b9c", connect="finite")
        self.clearest = self._plot.plot(pen=pg.mkPen(theme.WARN, width=2))
        self.title, self.counts = theme.ElidedLabel(), theme.ElidedLabel(theme.FAINT)
        self.words = theme.plain_label(wrap=True)
        self.words.setMinimumWidth(1)
        self.words.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.words.setFixedHeight(2 * self.fontMetrics().lineSpacing())
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(1)
        for widget in (self.title, self._plot, self.counts, self.words):
            layout.addWidget(widget, int(widget is self._plot))

    def show_result(self, result: Result | None, good: Mask | None) -> None:
        self.counts.setText(result.counts if result else "")
        self.words.setText(result.words if result else "")
        self.words.setStyleSheet(f"color: {theme.WARN}" if result and result.stands_out else "")
        for curve in (self.channels, self.clearest):
            curve.setData([], [])
        if result is None or good is None or not (result.kept and good.any()):
            return
        step = max(len(result.times) // _MOST_POINTS, 1)
        times, values = result.times[::step], result.values[:, ::step] / self._unit
        joined = np.pad(values[good], ((0, 0), (0, 1)), constant_values=np.nan)  # as one curve
        self.channels.setData(np.tile([*times, times[-1]], len(joined)), joined.ravel())
        if result.stands_out:
            self.clearest.setData(times, values[result.channel])


class Averages(QWidget):
    def __init__(self, averager: Averager) -> None:
        super().__init__()
        self._averager, self._shown = averager, object()
        self.setAutoFillBackground(True)  # darker than a tab's own, for the faint text
        self.trigger = theme.configured(
            QComboBox(), placeholderText="No trials yet", toolTip="The trigger line or code"
        )
        self.trigger.setMinimumContentsLength(10)
        self.trigger.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.band = theme.choice(
            "band", "Changing it starts afresh", ((name.title(), name) for name in BANDS), "beta"
        )
        reset = theme.configured(QPushButton("Reset"), objectName="reset_averages")
        reset.clicked.connect(averager.reset)
        self.evoked, self.power = Course(Evoked.window, FEMTO), Course(BandPower.window, 1.0)
        self.evoked.title.setText("Evoked, {}-{} Hz: fT against s".format(*EVOKED_BAND))
        self.about = theme.ElidedLabel(theme.FAINT)
        self._head = head = theme.still_plot()
        head.setAspectLocked()
        for edge in ("left", "bottom"):
            head.hideAxis(edge)
        self.image = pg.ImageItem(axisOrder="row-major", lut=_COLOURS)
        head.addItem(self.image)
        self._outline = head.plot(pen=theme.FAINT)
        self._sensors = head.plot(
            pen=None, symbol="o", symbolSize=2, symbolPen=None, symbolBrush="w"
        )

        buttons, side = QHBoxLayout(), QVBoxLayout()
        for widget in (self.band, reset):
            buttons.addWidget(widget)
        side.addWidget(self.trigger)
        side.addLayout(buttons)
        side.addWidget(head, 1)
        side.addWidget(self.about)
        grid = QGridLayout(self)
        grid.setContentsMargins(4, 4, 4, 0)
        grid.addWidget(self.evoked, 0, 0)
        grid.addWidget(self.power, 0, 1)
        grid.addLayout(side, 0, 2)
        for column, share in enumerate((5, 5, 3)):
            grid.setColumnStretch(column, share)

    def refresh(self) -> None:
        self._averager.band = band = self.band.currentData()
        self.power.title.setText("{}, {}-{} Hz: % against s".format(band.title(), *BANDS[band]))
        results = self._averager.results
        if list(results) != [self.trigger.itemText(k) for k in range(self.trigger.count())]:
            chosen = self.trigger.currentText()
            self.trigger.clear()
            self.trigger.addItems(list(results))
            self.trigger.setCurrentIndex(max(self.trigger.findText(chosen), 0))
        response = results.get(self.trigger.currentText())
        if response is not self._shown and self.isVisible():
            self._shown, good = response, response.good if response else None
            self.evoked.show_result(response.evoked if response else None, good)
            self.power.show_result(response.power if response else None, good)
            self._show_topography(response)
        if self._averager.fault:
            self.evoked.words.setText(self._averager.fault)

    def _show_topography(self, response: Response | None) -> None:
        """Of the evoked field, unless it is the power alone that stands out."""
        self.image.clear()
        self.about.setText("")
        if response is None or not response.evoked.kept:
            return
        field = response.evoked.stands_out or not response.power.stands_out
        result = response.evoked if field else response.power
        topography = Topography(response.channels, response.good)
        self._outline.setData(*topography.outline.T)
        self._sensors.setData(*topography.places.T)
        if (image := topography.image(result.values[:, result.at], field)) is None:
            return self.about.setText("Too few positions")
        # A small patch of sensors fills the view.
        low, high = topography.places.min(axis=0) - 0.2, topography.places.max(axis=0) + 0.2
        self._head.setRange(QRectF(*low, *(high - low)), padding=0)
        most, reach = float(np.nanmax(np.abs(image))) or 1.0, topography.reach
        area = QRectF(-reach, -reach, 2 * reach, 2 * reach)
        self.image.setImage(image / most, levels=(-1, 1), rect=area)
        self.image.setOpacity(1 if result.stands_out else 0.3)
        size = theme.field_text(most) if field else f"{most:.0f} %"
        self.about.setText(f"±{size} at {result.times[result.at]:.2f} s")
