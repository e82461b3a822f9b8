"""The log on a terminal, which can stall: on Windows, selecting text in it is enough."""

import logging
import os
import threading
import time
from collections import deque
from typing import BinaryIO, TextIO

_MOST_WAITING = 1000  # lines; the recording and the consoles still get what is dropped here
_EXIT_PATIENCE_S = 2.0
_RETRY_S = 0.5


class TerminalLog(logging.Handler):
    """Only its own thread waits for the terminal."""

    def __init__(self, stream: TextIO | None) -> None:
        super().__init__()
        # Beneath Python's buffer, whose lock a stuck thread would still hold when the process ends.
        buffer = getattr(stream, "buffer", None)
        self._file = getattr(buffer, "raw", buffer)
        self._encoding = getattr(stream, "encoding", None) or "utf-8"
        self._lines: deque[bytes] = deque()
        self._dropped = 0
        self._failing = False
        self._changed = threading.Condition()
        if self._file:  # pythonw has no terminal
            threading.Thread(target=self._run, args=(self._file,), name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            text = self.format(record)
        except Exception:  # noqa: BLE001 - a faulty message must not end whoever logged it
            text = f"{record.msg!r} {record.args!r}"
        with self._changed:
            if len(self._lines) >= _MOST_WAITING:
                self._dropped += 1
            elif self._file:
                self._append(text)

    def flush(self) -> None:
        """`logging` calls this when the process ends."""
        with self._changed:
            self._changed.wait_for(lambda: not self._lines or self._failing, _EXIT_PATIENCE_S)

    def _append(self, text: str) -> None:
        line = f"{text}\n".replace("\n", os.linesep)
        self._lines.append(line.encode(self._encoding, "backslashreplace"))
        self._changed.notify_all()

    def _run(self, file: BinaryIO) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                line = self._lines[0]
            try:
                written = file.write(line)
            except (OSError, ValueError):
                written = 0
            with self._changed:
                self._failing = not written
                if written == len(line):
                    self._lines.popleft()
                elif written:
                    self._lines[0] = line[written:]
                if self._dropped and len(self._lines) < _MOST_WAITING:
                    self._append(f"{self._dropped} lines of the log could not be shown.")
                    self._dropped = 0
                self._changed.notify_all()
            if not written:
                time.sleep(_RETRY_S)
