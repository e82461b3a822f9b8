"""The live spectrum, against the noise of a good sensor."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QVBoxLayout, QWidget

from opmctl.console import theme
from opmctl.console.noise import Noise

_GOOD_SENSOR = 15


class Spectrum(QWidget):
    def __init__(self) -> None:
        super().__init__()
        plot = theme.still_plot()
        plot.setRange(xRange=(0, np.log10(500)), yRange=(0.3, 4.3), padding=0)
        plot.setLabel("left", "fT/√Hz")
        plot.getAxis("left").setTicks([[(n, f"{10**n:,}") for n in range(1, 5)]])
        plot.getAxis("bottom").setTicks([[(np.log10(f), f"{f} Hz") for f in (3, 10, 30, 100, 300)]])
        self._key = plot.addLegend(
            offset=(-2, 1), colCount=4, verSpacing=-8, labelTextColor=theme.TEXT
        )
        self.chosen = plot.plot(pen=theme.WARN, name="Chosen")
        self.references = plot.plot(pen=theme.ACCENT, name="References")
        self.scalp = plot.plot(pen=theme.TEXT, name="Scalp")
        dashed = pg.mkPen(theme.GOOD, style=Qt.PenStyle.DashLine)
        plot.plot([0, 3], [np.log10(_GOOD_SENSOR)] * 2, pen=dashed, name=str(_GOOD_SENSOR))
        plot.setToolTip(
            "The median over the scalp sensors, that over the references, and the chosen one"
        )
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(plot)

    def refresh(self, noise: Noise, chosen: str | None) -> None:
        for curve, rows in (
            (self.scalp, noise.scalp),
            (self.references, ~noise.scalp),
            (self.chosen, np.array([name == chosen for name in noise.names], dtype=bool)),
        ):
            if noise.density is not None and rows.any():
                density = np.maximum(np.median(noise.density[rows], axis=0), 0.1)
                curve.setData(np.log10(noise.hertz), np.log10(density))
            else:
                curve.setData([], [])
