"""The one button that maps the field with a head tracker, and what to ask the participant for."""

import re
from collections.abc import Sequence

from PySide6.QtWidgets import QGridLayout, QProgressBar, QPushButton, QWidget

from opmctl.console import rules, theme
from opmctl.console.actions import Actions
from opmctl.console.job import Done, Job

_PROGRESS = re.compile(r"Round (\d+), (\d+) %: (.*)")
_HOW = "Press Map, and ask the participant for each movement that is shown here."


class LiveMap(QWidget):
    def __init__(self, actions: Actions, daemon: Sequence[str], done: Done) -> None:
        """`daemon` is the options with which a command reaches it."""
        super().__init__()
        self._actions, self._daemon, self._done = actions, daemon, done
        self.job, self.bar = Job(self), QProgressBar(maximum=100, textVisible=False)
        self.prompt = theme.plain_label(_HOW, wrap=True)
        self.prompt.setStyleSheet("font-size: 15pt")
        self.prompt.setMinimumHeight(60)
        self.button = theme.configured(QPushButton("Map"), objectName="map_live")
        self.button.clicked.connect(self.toggle)
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.addWidget(self.prompt, 0, 0, 1, 2)
        grid.addWidget(self.bar, 1, 0)
        grid.addWidget(self.button, 1, 1)

    def toggle(self) -> None:
        if self.job.busy:
            self.job.abandon()
            return self._rest("Mapping was stopped. Any round that had ended stays applied.")
        if reason := self._actions.reason("map"):
            return self._rest(reason)
        self.button.setText("Stop")
        self.prompt.setText("Starting…")
        self.job.run(["fieldmap", *self._daemon, "--json"], self._finished)

    def refresh(self) -> None:
        if self.job.busy and (said := _PROGRESS.fullmatch(self.job.last_said)):
            self.prompt.setText(said[3])
            self.bar.setValue(int(said[2]))
            self.bar.setFormat(f"Round {said[1]}: %p%")
            self.bar.setTextVisible(True)

    def _finished(self, worked: bool, output: str, said: str) -> None:
        problem = rules.for_window(said.rpartition("opmctl: ")[2])
        self._rest("The field is mapped and mended." if worked else problem[-300:])
        if worked:
            self._done(True, output, "")

    def _rest(self, text: str) -> None:
        self.button.setText("Map")
        self.prompt.setText(text)
        self.bar.reset()
