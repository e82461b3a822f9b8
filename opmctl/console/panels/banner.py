"""Three tiles to be read from across the room: the field, the sensors, the recording."""

from dataclasses import replace
from pathlib import PureWindowsPath

from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QFontMetrics, QPainter, QPaintEvent
from PySide6.QtWidgets import QHBoxLayout, QWidget

from opmctl.console import rules, theme
from opmctl.console.link import Run
from opmctl.console.rules import Verdict
from opmctl.messages.status import AlarmName

# Each tone has its own sign, for those who cannot tell the colours apart.
_LOOKS = {
    "good": ("#17784c", "#ffffff", "✓ "),
    "warn": (theme.WARN, "#1b1400", "! "),
    "bad": ("#c62828", "#ffffff", "✕ "),
    "idle": ("#303642", theme.TEXT, ""),
}


class Tile(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.verdict = Verdict("idle", "")

    def tell(self, verdict: Verdict) -> None:
        verdict = replace(verdict, detail=rules.for_window(verdict.detail))
        if verdict != self.verdict:
            self.verdict = verdict
            self.setAccessibleName(f"{verdict.headline}. {verdict.detail}")
            self.setToolTip(theme.tip(verdict.detail))
            self.update()

    def paintEvent(self, _: QPaintEvent) -> None:
        ground, ink, sign = _LOOKS[self.verdict.tone]
        width, height = self.width(), self.height()
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(ground))
            painter.setPen(QColor(ink))
            detail = painter.fontMetrics().elidedText(
                self.verdict.detail, Qt.TextElideMode.ElideRight, width - 16
            )
            painter.drawText(
                QRectF(0, height - 24, width, 20), Qt.AlignmentFlag.AlignCenter, detail
            )
            font, headline = painter.font(), sign + self.verdict.headline
            font.setBold(True)
            font.setPixelSize(int((height - 20) * 0.72))
            fit = (width - 20) / max(QFontMetrics(font).horizontalAdvance(headline), 1)
            font.setPixelSize(max(int(font.pixelSize() * min(fit, 1)), 8))
            painter.setFont(font)
            painter.drawText(
                QRectF(0, 2, width, height - 24), Qt.AlignmentFlag.AlignCenter, headline
            )


class Banner(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.field, self.sensors, self.recording = Tile(), Tile(), Tile()
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for tile in (self.field, self.sensors, self.recording):
            layout.addWidget(tile, 1)

    def refresh(self, run: Run, suspect: set[str], flowing: bool) -> None:
        lost = Verdict(
            "bad", "NO SAMPLES", run.status.alarms.get(AlarmName.DAQ, "Nothing is arriving")
        )
        self.field.tell(rules.field_verdict(run.info, run.status) if flowing else lost)
        idle = rules.idle_references(run.info, run.status)
        self.sensors.tell(rules.sensor_verdict(run.status, suspect, idle) if flowing else lost)
        self.recording.tell(_recording(run, flowing))

    def disconnected(self, where: str) -> None:
        self.field.tell(Verdict("bad", "NO DAEMON", f"Waiting for one at {where}"))
        self.sensors.tell(Verdict("bad", "NO DAEMON", "The sensors' state is not known"))
        self.recording.tell(Verdict("bad", "NO DAEMON", "Whether it is recording is not known"))


def _recording(run: Run, flowing: bool) -> Verdict:
    status = run.status
    if status.recording:
        headline = f"RECORDING {theme.clock_text(status.recorded_s or 0)}"
        if status.stops_after_s:
            headline += f" OF {theme.clock_text(status.stops_after_s)}"
        if flowing and (doubts := rules.doubts_about_recording(run.info, status, named=True)):
            return Verdict("warn", headline, " ".join(doubts))
        if AlarmName.DISK in status.alarms or not flowing:
            return Verdict(
                "warn", headline, status.alarms.get(AlarmName.DISK, "No samples are arriving")
            )
        return Verdict(
            "good", headline, PureWindowsPath(status.recording).name
        )  # takes either slash
    if AlarmName.RECORDING in status.alarms:
        return Verdict("bad", "RECORDING FAILED", status.alarms[AlarmName.RECORDING])
    if status.cut_off:
        return Verdict("bad", "RUN WAS CUT OFF", PureWindowsPath(status.cut_off).name)
    return Verdict("idle", "NOT RECORDING")
