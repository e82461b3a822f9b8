"""Play, seek, speed and loop, for a replay."""

from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox, QComboBox, QHBoxLayout, QPushButton, QSlider, QWidget

from opmctl.console import theme
from opmctl.console.link import Link
from opmctl.messages.status import PlaybackStatus

_STEPS = 1000


class Transport(QWidget):
    def __init__(self, link: Link) -> None:
        super().__init__(visible=False)
        self._link = link
        self._now: PlaybackStatus | None = None
        self.play = theme.configured(QPushButton(), objectName="play")
        self.position = theme.configured(
            QSlider(Qt.Orientation.Horizontal), maximum=_STEPS, pageStep=50, tracking=False
        )
        self.speed = QComboBox()
        for speed in (0.1, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0):
            self.speed.addItem(f"{speed:g}×", speed)
        self.loop = theme.configured(QCheckBox("Loop"), objectName="loop")
        self._time = theme.plain_label()
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (self.play, self.position, self._time, self.speed, self.loop):
            layout.addWidget(widget, int(widget is self.position))

        self.play.clicked.connect(self._play_or_pause)
        self.position.valueChanged.connect(self._seek)
        self.speed.activated.connect(lambda _: self._send(speed=self.speed.currentData()))
        self.loop.clicked.connect(lambda on: self._send(loop=on))

    @property
    def halted(self) -> bool:
        """Whether it is meant that no samples come."""
        return self._now is not None and (self._now.paused or self._ended)

    @property
    def _ended(self) -> bool:
        now = self._now
        return now is not None and now.position_s >= now.length_s and not now.loop

    def refresh(self, playback: PlaybackStatus | None) -> None:
        self.setVisible(playback is not None)
        self._now = now = playback
        if now:
            self.play.setText("Play" if self.halted else "Halt")
            self._time.setText(
                " / ".join(theme.clock_text(s) for s in (now.position_s, now.length_s))
            )
            self.loop.setChecked(now.loop)
            if not self.speed.view().isVisible():
                self.speed.setCurrentIndex(self.speed.findData(now.speed))
            if not self.position.isSliderDown():
                self.position.blockSignals(True)
                self.position.setValue(round(_STEPS * now.position_s / max(now.length_s, 1e-9)))
                self.position.blockSignals(False)

    def _seek(self, at: int) -> None:
        if self._now:
            self._send(position_s=at / _STEPS * self._now.length_s)

    def _play_or_pause(self) -> None:
        self._send(paused=not self.halted, position_s=0.0 if self._ended else None)

    def _send(self, **changes: Any) -> None:
        self._link.send(lambda client: client.playback(**changes))
