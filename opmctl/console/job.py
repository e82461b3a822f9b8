"""One of opmctl's own commands, run in a process of its own so that the window never waits."""

import contextlib
import os
import sys
from collections.abc import Callable

from PySide6.QtCore import QObject, QProcess, QProcessEnvironment

_NICENESS = 5  # behind the loop, but not starved on a busy machine

Done = Callable[[bool, str, str], None]  # whether it worked, its output, and its messages


class Job(QProcess):
    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._done: Done | None = None
        environment = QProcessEnvironment.systemEnvironment()
        environment.insert("PYTHONIOENCODING", "utf-8")
        self.setProcessEnvironment(environment)
        self.finished.connect(self._finished)
        self.readyReadStandardError.connect(self._hear)
        self._said = b""

    @property
    def last_said(self) -> str:
        """Its newest whole line of progress."""
        return self._said.decode(errors="replace").rpartition("\n")[0].rpartition("\n")[2].strip()

    @property
    def busy(self) -> bool:
        return self._done is not None

    def run(self, arguments: list[str], done: Done) -> None:
        self._done, self._said = done, b""
        self.start(sys.executable, ["-m", "opmctl", *arguments])
        if not self.waitForStarted():
            self._done = None
            done(False, "", f"Cannot start {sys.executable}: {self.errorString()}")
        elif sys.platform != "win32":  # there, the daemon raises its own
            with contextlib.suppress(OSError):  # it has ended already, or is lower still
                os.setpriority(os.PRIO_PROCESS, self.processId(), _NICENESS)

    def abandon(self) -> None:
        if self.busy:
            self._done = None
            self.kill()
            self.waitForFinished()

    def _hear(self) -> None:
        self._said += bytes(self.readAllStandardError().data())

    def _finished(self, code: int, status: QProcess.ExitStatus) -> None:
        self._hear()
        done, self._done = self._done, None
        streams = bytes(self.readAllStandardOutput().data()), self._said
        output, said = (stream.decode(errors="replace").strip() for stream in streams)
        if done:
            done(not code and status == QProcess.ExitStatus.NormalExit, output, said)
