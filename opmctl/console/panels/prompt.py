"""A manual step that the daemon is waiting for."""

from PySide6.QtWidgets import QFrame, QGridLayout, QLineEdit, QPushButton

from opmctl.console import rules, theme
from opmctl.console.link import Link
from opmctl.messages.status import Prompt as Step

_PER_ROW = 8


class Prompt(QFrame):
    def __init__(self, link: Link) -> None:
        super().__init__()
        theme.configured(self, objectName="prompt", visible=False)
        self.setStyleSheet(f"#prompt {{ border: 2px solid {theme.WARN} }}")
        self._link = link
        self._shown: Step | None = None
        self._text = theme.plain_label(wrap=True)
        self.readings: dict[str, QLineEdit] = {}
        done = theme.configured(QPushButton("Confirm"), objectName="confirm")
        done.clicked.connect(self._confirm)
        self._grid = QGridLayout(self)
        self._grid.addWidget(self._text, 0, 0, 1, _PER_ROW)
        self._grid.addWidget(done, 0, _PER_ROW)

    def refresh(self, prompt: Step | None) -> None:
        if prompt == self._shown:
            return
        self._shown = prompt
        for field in self.readings.values():
            field.deleteLater()
        names = prompt.channels if prompt else []
        self.readings = {name: QLineEdit(placeholderText=f"{name}, nT") for name in names}
        for index, field in enumerate(self.readings.values()):
            self._grid.addWidget(field, 1 + index // _PER_ROW, index % _PER_ROW)
        self._text.setText(rules.for_window(prompt.text) if prompt else "")
        self.setVisible(prompt is not None)

    def _confirm(self) -> None:
        typed = {name: field.text().strip() for name, field in self.readings.items()}
        try:
            values = {name: float(text.replace(",", ".")) for name, text in typed.items() if text}
        except ValueError:
            return self._link.refusals.put("Each reading must be a number, in nT.")
        self._link.send(lambda client: client.confirm(values))
