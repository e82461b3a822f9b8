"""A dialog for choosing which channels are shown."""

from collections.abc import Collection, Sequence

from PySide6.QtCore import Qt
from PySide6.QtWidgets import (
    QDialog,
    QDialogButtonBox,
    QHBoxLayout,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from opmctl.console import theme


class Picker(QDialog):
    def __init__(self, parent: QWidget, names: Sequence[str], picked: Collection[str]) -> None:
        super().__init__(parent)
        self.setWindowTitle("Channels to show")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        listing = QListWidget()
        self._items = [QListWidgetItem(name, listing) for name in names]
        for item in self._items:
            _tick(item, item.text() in picked)
        search = QLineEdit(placeholderText="List only names with…")
        search.textChanged.connect(self._narrow)
        row = QHBoxLayout()
        for text, on in (("Tick listed", True), ("Untick listed", False)):
            button = theme.configured(QPushButton(text), objectName=text, autoDefault=False)
            button.clicked.connect(lambda _=False, on=on: self._tick_listed(on))
            row.addWidget(button)
        standard = QDialogButtonBox.StandardButton
        buttons = QDialogButtonBox(standard.Ok | standard.Cancel)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        layout = QVBoxLayout(self)
        layout.addWidget(search)
        layout.addWidget(listing)
        layout.addLayout(row)
        layout.addWidget(buttons)

    @property
    def picked(self) -> list[str]:
        return [item.text() for item in self._items if item.checkState() == Qt.CheckState.Checked]

    def _narrow(self, text: str) -> None:
        for item in self._items:
            item.setHidden(text.casefold() not in item.text().casefold())

    def _tick_listed(self, on: bool) -> None:
        for item in self._items:
            if not item.isHidden():
                _tick(item, on)


def _tick(item: QListWidgetItem, on: bool) -> None:
    item.setCheckState(Qt.CheckState.Checked if on else Qt.CheckState.Unchecked)
