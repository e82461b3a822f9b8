"""Buttons that narrow the traces to a region of the head, or to one axis."""

from collections.abc import Sequence

import numpy as np
from PySide6.QtCore import Signal
from PySide6.QtWidgets import QButtonGroup, QHBoxLayout, QToolButton, QWidget

from opmctl.console import theme
from opmctl.messages.info import ChannelInfo
from opmctl.textfiles.text import split_axis

_REGIONS = {
    "Front": (0, 1, 0),
    "Back": (0, -1, 0),
    "Left": (-1, 0, 0),
    "Right": (1, 0, 0),
    "Top": (0, 0, 1),
}


def region_of(channel: ChannelInfo) -> str:
    if channel.kind != "meg":
        return "Other"
    if not (place := channel.position_m):
        return ""
    return max(_REGIONS, key=lambda region: float(np.dot(_REGIONS[region], place)))


class Groups(QWidget):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.setStyleSheet(theme.CHECKED)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        self._regions, self._axes = QButtonGroup(self), QButtonGroup(self)
        for group, names in (
            (self._regions, ("All", *_REGIONS, "Other")),
            (self._axes, ("XYZ", *"XYZ")),
        ):
            for name in names:
                button = theme.configured(QToolButton(), text=name, objectName=name, checkable=True)
                group.addButton(button)
                layout.addWidget(button)
            group.buttonClicked.connect(lambda _: self.changed.emit())
            layout.addSpacing(8)
        self._regions.buttons()[-1].setToolTip("References, triggers and coils")
        self.show_all()

    def show_all(self) -> None:
        for group in (self._regions, self._axes):
            group.buttons()[0].setChecked(True)

    def offer(self, channels: Sequence[ChannelInfo]) -> None:
        self.show_all()
        present = {region_of(c) for c in channels} | {_axis_of(c) for c in channels}
        for button in (*self._regions.buttons()[1:], *self._axes.buttons()[1:]):
            button.setEnabled(button.text() in present)

    def admits(self, channel: ChannelInfo) -> bool:
        region, axis = (
            b.text() for b in (*self._regions.buttons(), *self._axes.buttons()) if b.isChecked()
        )
        return region in ("All", region_of(channel)) and axis in ("XYZ", _axis_of(channel))


def _axis_of(channel: ChannelInfo) -> str | None:
    return split_axis(channel.name)[1] if channel.unit == "T" else None
