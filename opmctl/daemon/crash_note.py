"""What the next daemon should know if this one is killed. An orderly stop removes it."""

import logging
import time
from collections.abc import Sequence
from pathlib import Path

from pydantic import Field

from opmctl.daemon.runs import DAY
from opmctl.errors import InputError
from opmctl.textfiles.background_writes import BackgroundWrites
from opmctl.textfiles.settings import Settings, read_json, refuse_newer, validate
from opmctl.textfiles.writing import write_json

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


class Left(Settings):
    format_version: int = FORMAT_VERSION
    recording: str | None = None
    bad: list[str] = Field(default_factory=list)  # by the operator's own marks


class CrashNote:
    def __init__(self, path: Path | None) -> None:
        self._path, self.writes = path, BackgroundWrites()
        self.found = self._now = _load(path) if path else Left()

    def set_recording(self, folder: str | None) -> None:
        self._store(self._now.model_copy(update={"recording": folder}))

    def set_bad(self, channels: Sequence[str], bad: bool) -> None:
        marked = {*self._now.bad, *channels} if bad else set(self._now.bad) - set(channels)
        self._store(self._now.model_copy(update={"bad": sorted(marked)}))

    def clear(self) -> None:
        self._store(Left())

    def _store(self, left: Left) -> None:
        if (path := self._path) and left != self._now:
            self._now = left
            self.writes.submit(path, lambda: _write(path, left))


def _write(path: Path, left: Left) -> None:
    if left == Left():
        return path.unlink(missing_ok=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_json(path, left.model_dump())


def _load(path: Path) -> Left:
    try:
        fresh = time.time() - path.stat().st_mtime < DAY.total_seconds()
        refuse_newer(content := read_json(path), FORMAT_VERSION, path)
        left = validate(Left, content, path)
    except (FileNotFoundError, NotADirectoryError):
        return Left()
    except (OSError, InputError) as error:
        log.warning("The marks of bad channels that the last run left are lost: %s", error)
        return Left()
    return left if fresh else Left(recording=left.recording)
