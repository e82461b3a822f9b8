"""The alarms that stand, above the daemon's log."""

from PySide6.QtCore import Qt
from PySide6.QtGui import QColor
from PySide6.QtWidgets import QListWidget, QListWidgetItem

from opmctl.console import rules, theme
from opmctl.console.link import Run


class Log(QListWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setWordWrap(True)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSelectionMode(QListWidget.SelectionMode.NoSelection)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setMinimumSize(120, 60)
        self._shown: object = None

    def refresh(self, run: Run) -> None:
        if (now := (run.status.alarms, run.log)) == self._shown:
            return
        self._shown = now
        self.clear()
        for message in run.status.alarms.values():
            item = QListWidgetItem(f"ALARM  {rules.for_window(message)}", self)
            item.setBackground(QColor("#c62828"))
        for entry in reversed(run.log):
            item = QListWidgetItem(f"{entry.time[11:19]}  {rules.for_window(entry.text)}", self)
            item.setForeground(QColor(theme.WARN if entry.alarm else theme.FAINT))
