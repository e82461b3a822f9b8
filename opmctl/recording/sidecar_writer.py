"""Writes the files beside a recording's samples, apart from the thread that writes those."""

import contextlib
import io
import os
import threading
from pathlib import Path

from opmctl.errors import OpmctlError
from opmctl.recording.fil import FileSet
from opmctl.textfiles.background_writes import BackgroundWrites
from opmctl.textfiles.writing import as_bytes, write_whole

_MOST_WAITING_BYTES = 64 * 2**20  # of events
_BATCH_BYTES = 2**16


class SidecarWriter:
    """No method waits for the disk or raises for it. `writes` has the outcome."""

    def __init__(self, files: FileSet) -> None:
        self.writes = BackgroundWrites()
        self._files = files
        self._unwritten: dict[Path, str | bytes] = {}
        self._events: io.FileIO | None = None
        self._waiting = bytearray()
        self._dropped = 0
        self._lock = threading.Lock()  # never held while the disk is used
        self._closing = False
        self.append_event(b"")  # so that the file exists

    def replace(self, ending: str, text: str | bytes) -> None:
        path = self._files[ending]
        with self._lock:
            self._unwritten[path] = text
        self._submit(path)

    def append_event(self, line: bytes) -> None:
        with self._lock:
            if len(self._waiting) < _MOST_WAITING_BYTES:
                self._waiting += line
            else:
                self._dropped += 1
        self.writes.submit(self._files["events.jsonl"], self._write_events)

    def sync(self) -> None:
        self.writes.submit(self._files["events.jsonl"], self._sync_events, "sync")

    def close(self) -> None:
        """Whatever is still unwritten is tried again at once, and from then on as before."""
        self._closing = True
        self.append_event(b"")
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

    def _write_events(self) -> None:
        path, closing = self._files["events.jsonl"], self._closing
        # It is kept open, so that no other program can open it in a way that shuts writers out.
        file, self._events = self._events or path.open("ab", buffering=0), None
        with contextlib.ExitStack() as stack:
            stack.enter_context(file)
            while lines := self._waiting[:_BATCH_BYTES]:
                written = file.write(lines)
                with self._lock:  # a write that fails half way is taken up where it stopped
                    del self._waiting[:written]
            if closing:
                os.fsync(file.fileno())
            else:
                self._events = file
                stack.pop_all()
        if self._dropped:
            raise OpmctlError(f"{path} lacks {self._dropped} events that could not be written.")

    def _sync_events(self) -> None:
        with self._files["events.jsonl"].open("ab", buffering=0) as file:
            os.fsync(file.fileno())


def _overwrite(path: Path, text: str | bytes) -> None:
    with path.open("r+b") as file:
        file.write(as_bytes(text))
        file.truncate()
        os.fsync(file.fileno())
