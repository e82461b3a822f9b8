"""Writes the files beside a recording's samples, apart from the thread that writes those."""

import contextlib
import io
import os
import threading
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from opmctl.errors import OpmctlError
from opmctl.recording.fil import FileSet
from opmctl.textfiles.background_writes import BackgroundWrites
from opmctl.textfiles.writing import as_bytes, write_whole

_MOST_WAITING_BYTES = 64 * 2**20  # for each file that is appended to
_BATCH_BYTES = 2**16


@dataclass
class _Log:
    """A file that is only ever appended to."""

    path: Path
    file: io.FileIO | None = None
    waiting: bytearray = field(default_factory=bytearray)
    dropped: int = 0


class SidecarWriter:
    """No method waits for the disk or raises for it. `writes` has the outcome."""

    def __init__(self, files: FileSet) -> None:
        self.writes = BackgroundWrites()
        self._files = files
        self._unwritten: dict[Path, str | bytes] = {}
        self._logs: dict[str, _Log] = {}
        self._lock = threading.Lock()  # never held while the disk is used
        self._closing = False
        self.append("events.jsonl", b"")  # so that the file exists

    def replace(self, ending: str, text: str | bytes) -> None:
        path = self._files[ending]
        with self._lock:
            self._unwritten[path] = text
        self._submit(path)

    def append(self, ending: str, lines: bytes) -> None:
        with self._lock:
            if (log := self._logs.get(ending)) is None:
                log = self._logs[ending] = _Log(self._files[ending])
            if len(log.waiting) < _MOST_WAITING_BYTES:
                log.waiting += lines
            else:
                log.dropped += lines.count(b"\n")
        self.writes.submit(log.path, lambda: self._write_log(log))

    def sync(self) -> None:
        for log in list(self._logs.values()):
            self.writes.submit(log.path, partial(_sync, log.path), "sync")

    def close(self) -> None:
        """Whatever is still unwritten is tried again at once, and from then on as before."""
        self._closing = True
        for ending in list(self._logs):
            self.append(ending, b"")
        with self._lock:
            paths = list(self._unwritten)
        for path in paths:
            self._submit(path)

    def _submit(self, path: Path) -> None:
        self.writes.submit(path, lambda: self._write_text(path))

    def _write_text(self, path: Path) -> None:
        if (text := self._unwritten.get(path)) is None:
            return
        try:
            write_whole(path, text)
        except PermissionError:
            # A reader that prevents replacing a file often allows writing to it. That is not
            # atomic, so it is left until the process may be about to end.
            if not (self._closing and path.exists()):
                raise
            _overwrite(path, text)
        with self._lock:
            if self._unwritten[path] is text:
                del self._unwritten[path]

    def _write_log(self, log: _Log) -> None:
        closing = self._closing
        # It is kept open, so that no other program can open it in a way that shuts writers out.
        file, log.file = log.file or log.path.open("ab", buffering=0), None
        with contextlib.ExitStack() as stack:
            stack.enter_context(file)
            while lines := log.waiting[:_BATCH_BYTES]:
                written = file.write(lines)
                with self._lock:  # a write that fails half way is taken up where it stopped
                    del log.waiting[:written]
            if closing:
                os.fsync(file.fileno())
            else:
                log.file = file
                stack.pop_all()
        if log.dropped:
            raise OpmctlError(f"{log.path} lacks {log.dropped} lines that could not be written.")


def _sync(path: Path) -> None:
    with path.open("ab", buffering=0) as file:
        os.fsync(file.fileno())


def _overwrite(path: Path, text: str | bytes) -> None:
    with path.open("r+b") as file:
        file.write(as_bytes(text))
        file.truncate()
        os.fsync(file.fileno())
