"""Marks: one that is typed, and some that take a single click."""

from functools import partial

from PySide6.QtCore import QSettings, Qt
from PySide6.QtWidgets import QGridLayout, QInputDialog, QLineEdit, QSizePolicy, QWidget

from opmctl.console import theme
from opmctl.console.actions import Actions
from opmctl.console.link import Command

_PRESETS = "Eyes open", "Eyes closed", "Moved", "Spoke"


class Marks(QWidget):
    def __init__(self, actions: Actions, settings: QSettings) -> None:
        super().__init__()
        self._settings, self._actions = settings, actions
        self.note = theme.configured(
            QLineEdit(), objectName="note", placeholderText="What happened", maxLength=4000
        )
        self.note.returnPressed.connect(lambda: actions.trigger("mark"))
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(3)
        grid.addWidget(self.note, 0, 0)
        grid.addWidget(actions.button("mark", "Mark", self._typed, "F12"), 0, 1)
        self._texts = list(_PRESETS)
        self._buttons = [
            actions.button(f"preset{k + 1}", "", partial(self._preset, k), f"Ctrl+{k + 1}")
            for k in range(len(_PRESETS))
        ]
        for index, button in enumerate(self._buttons):
            self._name(index, str(settings.value(f"preset{index + 1}", _PRESETS[index])))
            button.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            button.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
            button.customContextMenuRequested.connect(lambda _, k=index: self._edit(k))
            grid.addWidget(button, 1 + index // 2, index % 2)
            grid.setColumnStretch(index % 2, 1)

    def _typed(self) -> Command:
        text = self.note.text().strip() or "mark"
        self.note.clear()
        self.note.clearFocus()  # so that the keys for the traces work again
        return self._mark(text)

    def _preset(self, index: int) -> Command:
        return self._mark(self._texts[index])

    def _mark(self, text: str) -> Command:
        if not self._actions.recording:
            self._actions.say("Nothing is being recorded, so that mark is not saved.")
        return lambda client: client.mark(text)

    def _name(self, index: int, text: str) -> None:
        self._texts[index] = text = text.strip() or _PRESETS[index]
        short = self.fontMetrics().elidedText(text, Qt.TextElideMode.ElideRight, 100)
        self._buttons[index].setText(short.replace("&", "&&"))
        self._settings.setValue(f"preset{index + 1}", text)

    def _edit(self, index: int) -> None:
        dialog = QInputDialog(self)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.setWindowTitle("Preset mark")
        dialog.setLabelText("What this button marks")
        dialog.setTextValue(self._texts[index])
        dialog.textValueSelected.connect(lambda text: self._name(index, text))
        dialog.open()
