"""The helmet map, its key, and what can be done to a sensor."""

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QDialog, QHBoxLayout, QLabel, QPushButton, QVBoxLayout, QWidget

from opmctl.console import theme
from opmctl.console.actions import Actions
from opmctl.console.link import Command
from opmctl.console.noise import Noise
from opmctl.console.panels.helmet_map import SIGNS, HelmetMap
from opmctl.messages.info import ChannelInfo
from opmctl.messages.status import Status

_WORDS = {
    "saturated": "saturated",
    "latched": "earlier",
    "flat": "flat",
    "noisy": "noisy",
    "bad": "bad",
}


class Sensors(QWidget):
    chosen = Signal(str)

    def __init__(self, actions: Actions) -> None:
        super().__init__()
        self._actions = actions
        self._bad: set[str] = set()
        self.map = HelmetMap()
        self.map.picked.connect(self._picked)
        self._about = theme.ElidedLabel()
        self.large = HelmetMap()
        self.large.picked.connect(self._picked)
        self._dialog = theme.configured(QDialog(self), windowTitle="Sensors")
        QVBoxLayout(self._dialog).addWidget(self.large)
        enlarge = theme.configured(
            QPushButton("Enlarge"), objectName="enlarge", toolTip="With room for every name"
        )
        enlarge.clicked.connect(self._enlarge)
        self._mark_bad = actions.button("bad", "Mark bad", self._toggle_bad, "Ctrl+B")
        signs = (
            f'<b style="color: {SIGNS[k][0]}">{SIGNS[k][1]}</b>&nbsp;{word}'
            for k, word in _WORDS.items()
        )
        key = QLabel("&nbsp; ".join([f'<span style="color: {theme.GOOD}">◔</span> range', *signs]))
        key.setWordWrap(True)
        row = QHBoxLayout()
        row.addWidget(enlarge)
        row.addWidget(self._mark_bad)
        row.addWidget(
            actions.button("acknowledge", "Acknowledge", lambda: lambda c: c.acknowledge(), "F8")
        )
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.addWidget(self.map, 1)
        layout.addWidget(key)
        layout.addWidget(self._about)
        layout.addLayout(row)

    def set_channels(self, channels: list[ChannelInfo]) -> None:
        for chart in (self.map, self.large):
            chart.set_channels(channels)

    def refresh(self, status: Status, noise: Noise | None) -> None:
        """`noise` is None while the sensors are busy, and their signals mean nothing."""
        self._bad = set(status.bad)
        flags = {
            "bad": self._bad,
            "saturated": set(status.saturated),
            "latched": set(status.latched),
        }
        flags |= {"flat": noise.flat, "noisy": noise.noisy} if noise else {}
        self.map.tell(status.range_used, flags)
        name = self.large.chosen = self.map.chosen
        self.large.tell(status.range_used, flags)
        if name and name in status.range_used:
            self._about.setText(self.map.describe(name))
        else:
            self._about.setText("Click a sensor")
        self._mark_bad.setText("Mark good" if name in self._bad else "Mark bad")

    def _enlarge(self) -> None:
        side = self.screen().availableSize().height() - 50
        self._dialog.resize(side, side)
        self._dialog.show()

    def _picked(self, channel: str, right_button: bool) -> None:
        self.chosen.emit(channel)
        if right_button:
            self._actions.trigger("bad")

    def _toggle_bad(self) -> Command | None:
        name = self.map.chosen
        if name is None or not any(name in spot.channels for spot in self.map.spots):
            self._actions.say("Click a sensor first.")
            return None
        bad = name not in self._bad
        return lambda client: client.set_bad([name], bad)
