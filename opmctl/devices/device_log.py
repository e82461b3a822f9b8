"""Bounded logs of raw serial traffic and of driver errors, for a report to the maintainers.

Nothing about a participant may come here. Each line is a JSON object.
"""

import contextlib
import json
import logging
import threading
import time
from collections import deque
from datetime import UTC, datetime
from pathlib import Path

from opmctl.aliases import Json

log = logging.getLogger("opmctl.logs")  # apart from the drivers' own, which is copied to the files

_WAITING_LINES = 50_000
_WRITE_INTERVAL_S = 0.5
_CLOSE_S = 0.5


class BoundedLog:
    """Numbered files, of which the oldest go. This run's first stays, as it shows the start-up.

    None is ever renamed, which Windows refuses while someone reads it.
    """

    def __init__(self, folder: Path, name: str, file_bytes: int, n_files: int) -> None:
        self._folder, self._name = folder, name
        self._file_bytes, self._n_files = file_bytes, n_files
        self._waiting: deque[Json] = deque(maxlen=_WAITING_LINES)
        self._first: Path | None = None
        self._path: Path | None = None
        self._size = 0
        self._warned = False

    def add(self, entry: Json) -> None:
        """Never waits."""
        self._waiting.append(entry)

    def flush(self) -> None:
        """What the disk refuses is kept for the next time."""
        try:
            while self._waiting:
                self._write_some()
        except OSError as error:
            if not self._warned:
                log.warning("Cannot write the log in %s: %s.", self._folder, error.strerror)
            self._warned = True

    def _write_some(self) -> None:
        if self._path is None or self._size >= self._file_bytes:
            self._path, self._size = self._new_file(), 0
            self._first = self._first or self._path
        with self._path.open("ab") as file:
            while self._waiting and self._size < self._file_bytes:
                self._size += file.write(json.dumps(self._waiting.popleft()).encode() + b"\n")

    def _new_file(self) -> Path:
        self._folder.mkdir(parents=True, exist_ok=True)
        older = sorted(self._folder.glob(f"{self._name}-{'[0-9]' * 8}.jsonl"))
        surplus = max(len(older) + 1 - self._n_files, 0)
        for path in [path for path in older if path != self._first][:surplus]:
            with contextlib.suppress(OSError):  # one that is being read goes the next time
                path.unlink()
        number = int(older[-1].stem[-8:]) + 1 if older else 1
        return self._folder / f"{self._name}-{number:08d}.jsonl"


class DeviceLog(logging.Handler):
    """Writes from a thread of its own, so that no disk can hold up the loop or the sensors."""

    def __init__(self, folder: Path) -> None:
        super().__init__(logging.WARNING)
        self.serial = BoundedLog(folder, "serial", 8 * 2**20, 8)
        self._errors = BoundedLog(folder, "errors", 2**17, 16)
        self._last_error = "", 0.0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="device log", daemon=True)
        self._thread.start()
        logging.getLogger("opmctl.devices").addHandler(self)

    def error(self, text: str) -> None:
        """One that is repeated, as while a cable is out, is kept once a minute."""
        last, at = self._last_error
        if text != last or time.monotonic() - at > 60:
            self._last_error = text, time.monotonic()
            when = datetime.now(UTC).isoformat(timespec="milliseconds")
            self._errors.add({"time": when, "error": text})

    def emit(self, record: logging.LogRecord) -> None:
        self.error(self.format(record))

    def close(self) -> None:
        logging.getLogger("opmctl.devices").removeHandler(self)
        self._closing.set()
        self._thread.join(_CLOSE_S)
        super().close()

    def _run(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_WRITE_INTERVAL_S)
            self._errors.flush()
            self.serial.flush()
