"""The helmet map, its key, and what can be done to a sensor."""

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QHBoxLayout, QLabel, QVBoxLayout, QWidget

from opmctl.console import theme
from opmctl.console.actions import Actions
from opmctl.console.link import Command
from opmctl.console.noise import Noise
from opmctl.console.panels.helmet_map import SIGNS, HelmetMap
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
        self._about = theme.plain_label()
        self._about.setMinimumWidth(1)
        self._mark_bad = actions.button("bad", "Mark bad", self._toggle_bad, "Ctrl+B")
        signs = (
            f'<b style="color: {SIGNS[k][0]}">{SIGNS[k][1]}</b> {word}'
            for k, word in _WORDS.items()
        )
        key = QLabel(" &nbsp; ".join([f'<span style="color: {theme.GOOD}">◔</span> range', *signs]))
        key.setMinimumWidth(1)
        row = QHBoxLayout()
        row.addWidget(self._about, 1)
        row.addWidget(self._mark_bad)
        row.addWidget(
            actions.button("acknowledge", "Acknowledge", lambda: lambda c: c.acknowledge(), "F8")
        )
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.addWidget(self.map, 1)
        layout.addWidget(key)
        layout.addLayout(row)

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
        name = self.map.chosen
        if name and name in status.range_used:
            self._about.setText(
                f"{name}: {status.range_used[name] or 0:.0%} {self.map.condition(name)}"
            )
        else:
            self._about.setText("Click a sensor")
        self._mark_bad.setText("Mark good" if name in self._bad else "Mark bad")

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
