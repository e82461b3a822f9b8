"""The day's runs, each with its verdict, and their reports and exports."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from PySide6.QtCore import QSettings, Qt, QUrl
from PySide6.QtGui import QColor, QDesktopServices
from PySide6.QtWidgets import (
    QFileDialog,
    QHBoxLayout,
    QPushButton,
    QTreeWidget,
    QTreeWidgetItem,
    QVBoxLayout,
    QWidget,
)

from opmctl.console import theme
from opmctl.console.job import Job
from opmctl.console.link import Run
from opmctl.messages.status import RunInfo

_COLUMNS = "Began", "Participant", "Session", "Task", "Run", "Length", "Verdict", "Response"
_VERDICTS = {
    "good": ("✓ Good", theme.GOOD),
    "check": ("! Check", theme.WARN),
    "repeat": ("✕ Repeat", theme.BAD),
}


@dataclass(frozen=True)
class Judged:
    word: str
    colour: str = theme.FAINT
    details: str = ""
    report: str | None = None
    response: str = ""


class Runs(QWidget):
    def __init__(self, settings: QSettings) -> None:
        super().__init__()
        self._settings = settings
        self.setAutoFillBackground(True)
        self._runs: list[RunInfo] = []
        self._judged: dict[str, Judged] = {}
        self._listed: object = None
        self._reporting, self.exporting = Job(self), Job(self)
        self.table = theme.configured(QTreeWidget(), rootIsDecorated=False, uniformRowHeights=True)
        self.table.setHeaderLabels(_COLUMNS)
        self.table.setMinimumHeight(60)
        self.table.itemSelectionChanged.connect(self._describe)
        self.about = theme.plain_label(wrap=True)
        self.about.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.about.setMinimumWidth(1)
        self.about.setMaximumHeight(3 * self.fontMetrics().lineSpacing())
        row = QHBoxLayout()
        row.addWidget(self.about, 1)
        slots: dict[str, tuple[str, Callable[[], None]]] = {
            "report": ("Report", self._open_report),
            "fif": ("Export FIF…", lambda: self._export("fif")),
            "bids": ("Export BIDS…", lambda: self._export("bids")),
        }
        self._buttons = {}
        for name, (text, slot) in slots.items():
            self._buttons[name] = theme.configured(
                QPushButton(text), objectName=name, enabled=False
            )
            self._buttons[name].clicked.connect(slot)
            row.addWidget(self._buttons[name])
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.addWidget(self.table, 1)
        layout.addLayout(row)

    def refresh(self, run: Run) -> None:
        # Reading a whole recording would take the disk and a core from the one that is running.
        if not (self._reporting.busy or run.status.recording):
            waiting = (r for r in reversed(run.recordings) if r.path not in self._judged)
            if due := next((each for each in waiting if not each.writing), None):
                self._judge(due.path)
        if (now := (run.recordings, dict(self._judged))) != self._listed:
            self._listed = now
            self._list(run.recordings[::-1])
        chosen = self._chosen
        judged = self._judged.get(chosen.path) if chosen else None
        self._buttons["report"].setEnabled(bool(judged and judged.report))
        for name in ("fif", "bids"):
            self._buttons[name].setEnabled(
                bool(chosen and not (chosen.writing or self.exporting.busy))
            )

    def end_jobs(self) -> None:
        for job in (self._reporting, self.exporting):
            job.abandon()

    @property
    def _chosen(self) -> RunInfo | None:
        rows = [self.table.indexOfTopLevelItem(item) for item in self.table.selectedItems()]
        return self._runs[rows[0]] if rows else None

    def _list(self, runs: list[RunInfo]) -> None:
        chosen = self._chosen if len(runs) == len(self._runs) else None  # or else the new one
        self.table.clear()
        self._runs = runs
        for run in runs:
            judged = self._judged.get(run.path, Judged("Recording" if run.writing else "Not yet"))
            item = QTreeWidgetItem(self.table, [*_cells(run), judged.word, judged.response])
            item.setForeground(_COLUMNS.index("Verdict"), QColor(judged.colour))
            if run.path == (chosen or runs[0]).path:
                self.table.setCurrentItem(item)
        for column in range(len(_COLUMNS) - 1):
            self.table.resizeColumnToContents(column)
            self.table.setColumnWidth(column, min(self.table.columnWidth(column) + 10, 160))

    def _describe(self) -> None:
        judged = self._judged.get(self._chosen.path) if self._chosen else None
        self._say(judged.details if judged else "")

    def _say(self, text: str) -> None:
        self.about.setText(text)
        self.about.setToolTip(theme.tip(text) if text else "")

    def _judge(self, path: str) -> None:
        def done(worked: bool, output: str, said: str) -> None:
            if not worked:
                self._judged[path] = Judged("No verdict", details=said[-600:])
                return
            found = json.loads(output)
            details = " ".join([*found["reasons"], *found["responses"]])
            self._judged[path] = Judged(
                *_VERDICTS[found["verdict"]], details, found["path"], " ".join(found["responses"])
            )

        if Path(path).is_dir():
            self._reporting.run(["report", path, "--reuse", "--json"], done)
        else:
            self._judged[path] = Judged(
                "No verdict", details="This computer cannot see the folder."
            )

    def _open_report(self) -> None:
        report = self._chosen and self._judged[self._chosen.path].report
        if report and not QDesktopServices.openUrl(QUrl.fromLocalFile(report)):
            self._say(f"No browser would open {report}.")

    def _export(self, kind: str) -> None:
        if not (run := self._chosen):
            return
        title = "The BIDS dataset's folder" if kind == "bids" else "A folder for the FIF"
        before = str(self._settings.value(f"export_{kind}", str(Path(run.path).parent)))
        if not (folder := QFileDialog.getExistingDirectory(self, title, before)):
            return
        self._settings.setValue(f"export_{kind}", folder)
        self._say("Exporting…")
        self.exporting.run(
            ["export", run.path, "--to", kind, "--out", folder],
            lambda worked, output, said: self._say(
                f"Wrote {output}. {said}" if worked else f"Not exported. {said[-600:]}"
            ),
        )


def _cells(run: RunInfo) -> list[str]:
    label, seconds = run.label, run.duration_s
    began = datetime.fromisoformat(run.started_utc).astimezone() if run.started_utc else None
    return [
        f"{began:%H:%M}" if began else "",
        "Empty room" if label.empty_room else label.participant,
        label.session,
        label.task,
        str(label.run),
        "" if run.writing else "Cut off" if seconds is None else theme.clock_text(round(seconds)),
    ]
