"""Remembers what is on the outputs, because they hold when this process dies."""

import errno
import io
import json
import logging
import threading
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from opmctl.aliases import Array, Mask
from opmctl.errors import InputError
from opmctl.rig.schema import Rig
from opmctl.rig.terminals import terminal_key
from opmctl.rig.wiring import outputs
from opmctl.textfiles.settings import Settings, read_json, refuse_newer, validate
from opmctl.textfiles.writing import retry_if_in_use

log = logging.getLogger(__name__)

FORMAT_VERSION = 1

_RETRY_S = 0.25
_CLOSING_PATIENCE_S = 5.0


class _Stored(Settings):
    format_version: int = FORMAT_VERSION
    nulled: bool = False
    # Volts by terminal, so that an edit of the rig file cannot change what it means.
    volts: dict[str, Annotated[float, Field(ge=-100, le=100)]] = Field(default_factory=dict)


class LastOutputs:
    """The file is written from a thread of its own, so that a slow disk cannot hold up the loop."""

    def __init__(self, path: Path, rig: Rig, from_zero: bool = False) -> None:
        self._terminals = [terminal_key(terminal) for _, terminal in outputs(rig)]
        stored = _Stored() if from_zero else _load(path)
        self.volts: Array = np.array([stored.volts.get(name, 0.0) for name in self._terminals])
        self.nulled = stored.nulled
        try:
            self._file = retry_if_in_use(lambda: _open(path))
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from None
        self.problem: str | None = None  # for an alarm: why the file is out of date, while it is
        self._path = path
        self._length = path.stat().st_size
        self._changed = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="last outputs", daemon=True)
        self._thread.start()

    def note(self, volts: Array, nulled: bool) -> None:
        if nulled != self.nulled or volts.tobytes() != self.volts.tobytes():
            self.volts, self.nulled = volts, nulled
            self._changed.set()

    def note_zeroed(self, which: Mask) -> None:
        self.note(np.where(which, 0.0, self.volts), False)

    def close(self) -> None:
        self._closing = True
        self._changed.set()
        self._thread.join(_CLOSING_PATIENCE_S)
        if self.problem or self._thread.is_alive():
            log.error(
                "%s does not hold the last coil currents. If the coils were ramped down, "
                "start next time with --from-zero.",
                self._path,
            )

    def _run(self) -> None:
        closing = False
        while not closing:
            self._changed.wait(_RETRY_S if self.problem else None)
            self._changed.clear()
            closing = self._closing
            try:
                retry_if_in_use(self._write)
            except OSError as error:
                problem = f"Cannot note the coil currents in {self._path}: {error.strerror}."
                if not self.problem:
                    log.warning("%s", problem)
                self.problem = f"{problem} A restart after a crash would step the coils."
            else:
                self.problem = None
        self._file.close()

    def _write(self) -> None:
        volts = dict(zip(self._terminals, self.volts.tolist(), strict=True))
        content = {"format_version": FORMAT_VERSION, "nulled": self.nulled, "volts": volts}
        # One write over the whole of the old text, which a kill cannot cut in two.
        text = json.dumps(content).encode().ljust(self._length)
        self._length = len(text)
        self._file.seek(0)
        if self._file.write(text) != len(text):
            raise OSError(errno.ENOSPC, "only part of it was written")


def _open(path: Path) -> io.FileIO:
    path.touch()
    return path.open("r+b", buffering=0)


def _load(path: Path) -> _Stored:
    if not path.exists() or not path.stat().st_size:
        return _Stored()
    try:
        content = read_json(path)
        refuse_newer(content, FORMAT_VERSION, path)
        return validate(_Stored, content, path)
    except InputError as error:
        raise InputError(
            f"{error}\nSo the last coil currents are unknown. To start from zero, add --from-zero."
        ) from None
