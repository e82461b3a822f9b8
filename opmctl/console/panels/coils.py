"""The tracking gains, and the coil currents by hand."""

from collections.abc import Mapping

from PySide6.QtWidgets import QDoubleSpinBox, QFormLayout, QVBoxLayout, QWidget

from opmctl.console import theme
from opmctl.console.actions import Actions
from opmctl.console.link import Command, Run
from opmctl.messages.status import Status
from opmctl.units import MILLI

_GAINS = (
    ("kp", "P", "", 10, 0.05),
    ("ki_per_s", "I", " /s", 500, 1),
    ("kd_s", "D", " s", 1, 0.001),
    ("quiet_nT", "Quiet band", " nT", 1, 0.05),
)


class Fields(QWidget):
    """Numbers that follow the daemon, except for those that the operator is changing."""

    def __init__(self) -> None:
        super().__init__()
        self._form = QFormLayout(self)
        self._form.setContentsMargins(0, 0, 0, 0)
        self._form.setVerticalSpacing(3)
        self.boxes: dict[str, QDoubleSpinBox] = {}
        self._edited: set[str] = set()

    def clear(self) -> None:
        while self._form.rowCount():
            self._form.removeRow(0)
        self.boxes, self._edited = {}, set()

    def add(self, key: str, label: str, unit: str, low: float, high: float, step: float) -> None:
        box = QDoubleSpinBox(decimals=3, minimum=low, maximum=high, singleStep=step, suffix=unit)
        box.setToolTip(f"From {low:g} to {high:g}{unit}")
        box.valueChanged.connect(lambda _: self._edited.add(key))
        self.boxes[key] = box
        self._form.addRow(theme.plain_label(label), box)

    def follow(self, values: Mapping[str, float | None]) -> None:
        for key, box in self.boxes.items():
            if (
                key not in self._edited
                and not box.hasFocus()
                and (value := values.get(key)) is not None
            ):
                box.blockSignals(True)
                box.setValue(value)
                box.blockSignals(False)

    def take_edits(self) -> dict[str, float]:
        edited, self._edited = self._edited, set()
        return {key: self.boxes[key].value() for key in edited}


class Coils(QWidget):
    def __init__(self, actions: Actions) -> None:
        super().__init__()
        self.gains, self.currents = Fields(), Fields()
        for key, label, unit, most, step in _GAINS:
            self.gains.add(key, label, unit, 0, most, step)
        self.column = QVBoxLayout(self)
        self.column.setSpacing(4)
        for title, fields, button in (
            ("Tracking gains", self.gains, actions.button("pid", "Set gains", self._set_gains)),
            (
                "Currents by hand",
                self.currents,
                actions.button("currents", "Set currents", self._set_currents),
            ),
        ):
            heading = theme.plain_label(title)
            heading.setStyleSheet("font-weight: bold")
            for widget in (heading, fields, button):
                self.column.addWidget(widget)
        self.column.addStretch()
        self.column.addWidget(
            actions.button(
                "measure",
                "Measure the coils again",
                lambda: lambda client: client.null("start", recalibrate=True),
            )
        )

    def set_run(self, run: Run) -> None:
        self.currents.clear()
        for channel in run.info.channels:
            if channel.kind == "coil" and channel.limit:
                most = round(channel.limit / MILLI, 3)
                self.currents.add(channel.name, channel.name, " mA", -most, most, most / 500)

    def refresh(self, status: Status) -> None:
        self.gains.follow(
            {**status.pid.to_json(), "quiet_nT": status.quiet_nT} if status.pid else {}
        )
        self.currents.follow(status.coil_mA)

    def _set_gains(self) -> Command | None:
        gains = self.gains.take_edits()
        return (lambda client: client.set_pid(**gains)) if gains else None

    def _set_currents(self) -> Command | None:
        currents = self.currents.take_edits()
        return (lambda client: client.set_currents(currents)) if currents else None
