"""The controls, in the order of a scan."""

from PySide6.QtCore import QSettings
from PySide6.QtWidgets import QHBoxLayout, QLabel, QPushButton, QVBoxLayout, QWidget

from opmctl.console import rules, theme
from opmctl.console.actions import Actions
from opmctl.console.link import Command, Run
from opmctl.console.panels.marks import Marks
from opmctl.console.panels.run_form import RunForm


class Scan(QWidget):
    def __init__(self, actions: Actions, settings: QSettings) -> None:
        super().__init__()
        self._actions = actions
        self._run: Run | None = None
        self._hints: list[tuple[QLabel, tuple[str, ...]]] = []
        self._layout = QVBoxLayout(self)
        self._layout.setContentsMargins(6, 6, 6, 6)
        self._layout.setSpacing(3)
        self.form, self.marks = RunForm(), Marks(actions, settings)

        button = actions.button
        self._step(
            "1  Sensors and field",
            [
                button("sensors", "Start sensors", lambda: lambda c: c.start_sensors(), "F2"),
                button("null", "Null", lambda: lambda c: c.null("start"), "F3"),
            ],
            [
                button("zero", "Zero again", lambda: lambda c: c.zero(), "F4"),
                button("off", "Coils off", lambda: lambda c: c.null("off"), "Shift+F3"),
            ],
        )
        self._step(
            "2  During the scan",
            [
                button("hold", "Hold", lambda: lambda c: c.null("hold"), "F5"),
                button("track", "Track", lambda: lambda c: c.null("track"), "F6"),
            ],
            [
                button("follow", "Follow", lambda: lambda c: c.null("follow"), "Shift+F6"),
                button("recover", "Recover", lambda: lambda c: c.null("recover"), "F7"),
            ],
            hint_all=True,
        )
        self._step(
            "3  Recording",
            [self.form],
            [
                button("record", "Record", self._record, "F9", self._doubts),
                button("stop", "Stop", lambda: lambda c: c.record_stop(), "Shift+F9"),
            ],
        )
        self._step("4  Marks", [self.marks])
        self.marks_hint = self._hints.pop()[0]
        self.map_button = theme.configured(QPushButton("Field map…"), objectName="open_map")
        self._layout.addStretch()
        self._layout.addWidget(self.map_button)

    def refresh(self, run: Run | None) -> None:
        """`run` is None while there is no daemon."""
        self._run = run
        if run:
            self.form.refresh(run)
        saved = bool(run and run.status.recording)
        self.marks_hint.setText(
            "Right-click a preset to change it" if saved else "Saved only while recording"
        )
        for hint, names in self._hints:
            reasons = [self._actions.reason(name) for name in names]
            hint.setText(rules.first_sentence(reasons[0] or "") if all(reasons) else "")

    def _step(self, title: str, *rows: list[QWidget], hint_all: bool = False) -> None:
        heading = theme.plain_label(title)
        heading.setStyleSheet("font-weight: bold")
        self._layout.addWidget(heading)
        for widgets in rows:
            row = QHBoxLayout()
            for widget in widgets:
                row.addWidget(widget)
            self._layout.addLayout(row)
        hint = theme.ElidedLabel(theme.FAINT)
        self._hints.append(
            (hint, tuple(w.objectName() for row in rows[-1 - hint_all :] for w in row))
        )
        self._layout.addWidget(hint)

    def _record(self) -> Command:
        if self._run:  # the number must follow what was typed a moment ago
            self.form.refresh(self._run)
        return self.form.command()

    def _doubts(self) -> list[str]:
        run, label = self._run, self.form.label
        named = bool(label.participant or label.empty_room)
        return rules.doubts_about_recording(run.info, run.status, named) if run else []
