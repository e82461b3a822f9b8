"""Play, seek, speed and loop, for a replay."""

from collections.abc import Callable
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtGui import QMouseEvent
from PySide6.QtWidgets import QCheckBox, QComboBox, QHBoxLayout, QPushButton, QSlider, QWidget

from opmctl.console import theme
from opmctl.console.link import Link, Run
from opmctl.console.traces.envelope import lead_in_s
from opmctl.messages.info import MarkInfo
from opmctl.messages.status import PlaybackStatus

_STEPS = 10_000
_HANDLE = 15  # pixels


class _Slider(QSlider):
    def mousePressEvent(self, event: QMouseEvent) -> None:
        """The handle goes to the click, and is then dragged as usual."""
        along = (event.position().x() - _HANDLE / 2) / max(self.width() - _HANDLE, 1)
        self.setSliderPosition(round(along * self.maximum()))
        super().mousePressEvent(event)


class Transport(QWidget):
    def __init__(self, link: Link, window_s: Callable[[], float]) -> None:
        """`window_s` is how much the traces show."""
        super().__init__(visible=False)
        self._link, self._window_s = link, window_s
        self._marks: tuple[MarkInfo, ...] = ()
        self._now: PlaybackStatus | None = None
        self.play = theme.configured(QPushButton(), objectName="play")
        self.position = theme.configured(
            _Slider(Qt.Orientation.Horizontal), maximum=_STEPS, pageStep=500, tracking=False
        )
        self.marks = theme.configured(QComboBox(), placeholderText="Go to a mark")
        self.marks.setMaximumWidth(220)
        self._back = theme.configured(QPushButton("◀ Mark"), objectName="last_mark")
        self._on = theme.configured(QPushButton("Mark ▶"), objectName="next_mark")
        self.speed = QComboBox()
        for speed in (0.1, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0):
            self.speed.addItem(f"{speed:g}×", speed)
        self.loop = theme.configured(QCheckBox("Loop"), objectName="loop")
        self._time = theme.plain_label()
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (
            self.play,
            self.position,
            self._time,
            self._back,
            self.marks,
            self._on,
            self.speed,
            self.loop,
        ):
            layout.addWidget(widget, int(widget is self.position))

        self.play.clicked.connect(self._play_or_pause)
        self.position.valueChanged.connect(self._seek)
        self.marks.activated.connect(lambda index: self._go(self._places()[index]))
        self._back.clicked.connect(lambda: self._go(self._near()[0]))
        self._on.clicked.connect(lambda: self._go(self._near()[1]))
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

    def set_run(self, run: Run) -> None:
        self._marks = run.info.marks
        self.marks.clear()
        self.marks.addItems([f"{theme.clock_text(m.position_s)}  {m.text}" for m in self._marks])
        self.marks.setEnabled(bool(self._marks))

    def refresh(self, playback: PlaybackStatus | None) -> None:
        self.setVisible(playback is not None)
        self._now = now = playback
        if now:
            self.play.setText("Play" if self.halted else "Halt")
            self._time.setText(
                " / ".join(theme.clock_text(s) for s in (now.position_s, now.length_s))
            )
            self.loop.setChecked(now.loop)
            for button, place in zip((self._back, self._on), self._near(), strict=True):
                button.setEnabled(place is not None)
            if not self.speed.view().isVisible():
                self.speed.setCurrentIndex(self.speed.findData(now.speed))
            if not self.position.isSliderDown():
                self.position.blockSignals(True)
                self.position.setValue(round(_STEPS * now.position_s / max(now.length_s, 1e-9)))
                self.position.blockSignals(False)

    def _seek(self, at: int) -> None:
        if self._now:
            self._go(at / _STEPS * self._now.length_s)

    def _go(self, seconds: float | None) -> None:
        """What comes before is sent too, to fill the traces and to settle their filters."""
        if seconds is not None:
            self._send(position_s=seconds, lead_in_s=lead_in_s(self._window_s()))

    def _places(self) -> list[float]:
        """Where to be, for each mark to be in the middle of the traces."""
        end = self._now.length_s if self._now else 0.0
        return [min(mark.position_s + self._window_s() / 2, end) for mark in self._marks]

    def _near(self) -> tuple[float | None, float | None]:
        at, places = self._now.position_s if self._now else 0.0, self._places()
        passed = 0.01 if self.halted else 1.0  # while it plays, a second click goes further back
        return (
            max((place for place in places if place < at - passed), default=None),
            min((place for place in places if place > at + 0.01), default=None),
        )

    def _play_or_pause(self) -> None:
        self._send(paused=not self.halted, position_s=0.0 if self._ended else None)

    def _send(self, **changes: Any) -> None:
        self._link.send(lambda client: client.playback(**changes))
