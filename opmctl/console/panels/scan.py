"""The controls, in the order of a scan."""

from PySide6.QtWidgets import (
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QPushButton,
    QSpinBox,
    QVBoxLayout,
    QWidget,
)

from opmctl.console import rules, theme
from opmctl.console.actions import Actions
from opmctl.console.link import Command
from opmctl.messages.status import Status


class Scan(QWidget):
    def __init__(self, actions: Actions) -> None:
        super().__init__()
        self._actions = actions
        self._hints: list[tuple[QLabel, tuple[str, ...]]] = []
        self._layout = QVBoxLayout(self)
        self._layout.setSpacing(3)
        self.participant = theme.configured(
            QLineEdit(), objectName="participant", placeholderText="Participant", maxLength=200
        )
        self.task = theme.configured(
            QLineEdit(), objectName="task", placeholderText="Task", maxLength=200
        )
        self.run = theme.configured(
            QSpinBox(), objectName="run", prefix="Run ", minimum=1, maximum=9999
        )
        self.note = theme.configured(
            QLineEdit(), objectName="note", placeholderText="What happened", maxLength=4000
        )
        self.note.returnPressed.connect(lambda: actions.trigger("mark"))
        self._was_recording = False

        button = actions.button
        self._step(
            "1  Sensors",
            [button("sensors", "Start sensors", lambda: lambda c: c.start_sensors(), "F2")],
        )
        self._step(
            "2  Field",
            [
                button("null", "Null", lambda: lambda c: c.null("start"), "F3"),
                button("off", "Coils off", lambda: lambda c: c.null("off"), "Shift+F3"),
            ],
        )
        self._step(
            "3  Zero again, if need be",
            [button("zero", "Zero and calibrate", lambda: lambda c: c.zero(), "F4")],
        )
        self._step(
            "4  During the scan",
            [
                button("hold", "Hold", lambda: lambda c: c.null("hold"), "F5"),
                button("track", "Track", lambda: lambda c: c.null("track"), "F6"),
                button("recover", "Recover", lambda: lambda c: c.null("recover"), "F7"),
            ],
        )
        self._step(
            "5  Recording",
            [self.participant],
            [self.task, self.run],
            [
                button("record", "Record", self._record, "F9"),
                button("stop", "Stop", lambda: lambda c: c.record_stop(), "Shift+F9"),
            ],
        )
        self._step("6  Marks", [self.note], [button("mark", "Mark", self._mark, "F12")])
        self.map_button = theme.configured(QPushButton("Field map…"), objectName="open_map")
        self._layout.addStretch()
        self._layout.addWidget(self.map_button)

    def refresh(self, status: Status | None) -> None:
        """`status` is None while there is no daemon."""
        recording = bool(status.recording) if status else None
        if status and (label := status.label):  # it may have been started from elsewhere
            self.participant.setText(label.participant)
            self.task.setText(label.task)
            self.run.setValue(label.run)
        for hint, names in self._hints:
            reasons = [self._actions.reason(name) for name in names]
            hint.setText(rules.first_sentence(reasons[0] or "") if all(reasons) else "")
        for field in (self.participant, self.task, self.run):
            field.setEnabled(not recording)
        if recording is not None:
            if self._was_recording and not recording:
                self.run.stepUp()
            self._was_recording = recording

    def _step(self, title: str, *rows: list[QWidget]) -> None:
        heading = theme.plain_label(title)
        heading.setStyleSheet("font-weight: bold")
        self._layout.addWidget(heading)
        for widgets in rows:
            row = QHBoxLayout()
            for widget in widgets:
                row.addWidget(widget)
            self._layout.addLayout(row)
        hint = theme.plain_label(colour=theme.FAINT)
        hint.setMinimumWidth(1)  # a long reason must not push the column wider
        self._hints.append((hint, tuple(widget.objectName() for widget in rows[-1])))
        self._layout.addWidget(hint)
        self._layout.addSpacing(6)

    def _record(self) -> Command:
        participant, task, run = self.participant.text(), self.task.text(), self.run.value()
        return lambda client: client.record_start(participant=participant, task=task, run=run)

    def _mark(self) -> Command:
        text = self.note.text().strip() or "mark"
        self.note.selectAll()
        return lambda client: client.mark(text)
