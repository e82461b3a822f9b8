"""Who and what is to be recorded, and for how long."""

import msgspec
from PySide6.QtWidgets import QCheckBox, QGridLayout, QLineEdit, QSpinBox, QWidget

from opmctl.console import rules, theme
from opmctl.console.link import Command, Run
from opmctl.messages.status import RecordingLabel


class RunForm(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.participant, self.session, self.task, self.operator = (
            _line(name, 200) for name in ("participant", "session", "task", "operator")
        )
        self.notes = _line("notes", 4000)
        self.run = theme.configured(
            QSpinBox(), objectName="run", prefix="Run ", minimum=1, maximum=9999
        )
        self.seconds = theme.configured(
            QSpinBox(),
            objectName="duration",
            suffix=" s",
            maximum=86_400,
            singleStep=30,
            specialValueText="Untimed",
            toolTip="It stops by itself after this many seconds",
        )
        self.empty_room = theme.configured(QCheckBox("Empty room"), objectName="empty_room")
        self._proposed: object = None
        self._was: RecordingLabel | None = None
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(3)
        pairs = (
            (self.participant, self.session),
            (self.task, self.run),
            (self.operator, self.seconds),
            (self.notes, self.empty_room),
        )
        for row, pair in enumerate(pairs):
            for column, widget in enumerate(pair):
                grid.addWidget(widget, row, column)
                grid.setColumnStretch(column, 1)

    @property
    def label(self) -> RecordingLabel:
        empty = self.empty_room.isChecked()
        participant, session, task = (
            "" if empty else line.text().strip()
            for line in (self.participant, self.session, self.task)
        )
        operator, notes = self.operator.text().strip(), self.notes.text().strip()
        return RecordingLabel(participant, task, self.run.value(), session, operator, notes, empty)

    def command(self) -> Command:
        label, seconds = msgspec.structs.asdict(self.label), self.seconds.value() or None
        return lambda client: client.record_start(**label, duration_s=seconds)

    def refresh(self, run: Run) -> None:
        if label := run.status.label:  # it may have been started from elsewhere
            self._show(label)
        elif self._was:  # these were of that run alone
            self.notes.clear()
            self.empty_room.setChecked(False)
        self._was, label = label, self.label
        self.setEnabled(self._was is None)
        for line in (self.participant, self.session, self.task):
            line.setEnabled(not label.empty_room)
        # A number that is typed stands until the series or its runs change.
        number = rules.next_run(run.recordings, label)
        proposed = label.participant, label.session, label.task, label.empty_room, number
        if not self._was and proposed != self._proposed:
            self._proposed = proposed
            self.run.setValue(number)

    def _show(self, label: RecordingLabel) -> None:
        if not label.empty_room:
            self.participant.setText(label.participant)
            self.session.setText(label.session)
            self.task.setText(label.task)
        self.operator.setText(label.operator)
        self.notes.setText(label.notes)
        self.run.setValue(label.run)
        self.empty_room.setChecked(label.empty_room)
        self._proposed = None


def _line(name: str, most: int) -> QLineEdit:
    words = name.capitalize()
    return theme.configured(
        QLineEdit(), objectName=name, placeholderText=words, toolTip=words, maxLength=most
    )
