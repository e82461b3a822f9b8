"""Buttons that command the daemon: disabled with a reason, and asking before they spoil a scan."""

from collections.abc import Callable
from dataclasses import dataclass

from PySide6.QtCore import Qt
from PySide6.QtGui import QKeySequence, QShortcut
from PySide6.QtWidgets import QMainWindow, QMessageBox, QPushButton

from opmctl.console import rules, theme
from opmctl.console.link import Command, Link
from opmctl.console.theme import tip


@dataclass
class _Action:
    button: QPushButton
    command: Callable[[], Command | None]
    key: str
    doubts: Callable[[], list[str]]
    reason: str | None = ""


class Actions:
    def __init__(self, window: QMainWindow, link: Link) -> None:
        self._window, self._link = window, link
        self._actions: dict[str, _Action] = {}

    def button(
        self,
        name: str,
        text: str,
        command: Callable[[], Command | None],
        key: str = "",
        doubts: Callable[[], list[str]] = list,
    ) -> QPushButton:
        """`command` is called at the click, to read the widgets; what it returns is sent.

        If there are `doubts`, the operator is asked first.
        """
        button = theme.configured(QPushButton(text), objectName=name)
        button.setFocusPolicy(
            Qt.FocusPolicy.TabFocus
        )  # so that a stray space bar does not repeat it
        button.clicked.connect(lambda: self.trigger(name))
        if key:
            QShortcut(QKeySequence(key), self._window, lambda: self.trigger(name), autoRepeat=False)
        self._actions[name] = _Action(button, command, key, doubts)
        return button

    @property
    def recording(self) -> bool:
        return bool(self._link.run and self._link.run.status.recording)

    def reason(self, name: str) -> str | None:
        run = self._link.run
        if not (run and self._link.connected):
            return "There is no daemon."
        return rules.why_not(name, run.info, run.status)

    def refresh(self) -> None:
        for name, action in self._actions.items():
            if (reason := self.reason(name)) != action.reason:
                action.reason = reason
                action.button.setEnabled(reason is None)
                words = reason or (action.key and f"Shortcut: {action.key}")
                action.button.setToolTip(tip(words) if words else "")

    def trigger(self, name: str) -> None:
        action = self._actions[name]
        if reason := self.reason(name):
            return self.say(f"{action.button.text()}: {reason}")
        if (command := action.command()) is None:
            return
        doubts = action.doubts()
        if name in rules.SPOILS and self.recording:
            doubts = [f"A recording is running. {rules.SPOILS[name]}"]
        if not doubts:
            return self._link.send(command)
        box = self.message("\n".join(doubts))
        go_on = box.addButton(action.button.text(), QMessageBox.ButtonRole.DestructiveRole)
        box.setDefaultButton(box.addButton(QMessageBox.StandardButton.Cancel))
        go_on.clicked.connect(lambda: self._link.send(command))
        box.open()

    def say(self, text: str) -> None:
        self._window.statusBar().showMessage(text, 6000)

    def message(self, text: str) -> QMessageBox:
        """Open it with `open`, not `exec`, so that the traces keep moving behind it."""
        box = QMessageBox(self._window, textFormat=Qt.TextFormat.PlainText)
        box.setText(rules.for_window(text))
        box.setWindowTitle("opmctl")
        box.setIcon(QMessageBox.Icon.Warning)
        box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        return box
