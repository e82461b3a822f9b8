"""Reads recordings that opmctl made, including those of a daemon that was killed."""

import json
import logging
from pathlib import Path

import numpy as np

from opmctl.common.data import Array, Event
from opmctl.common.errors import InputError
from opmctl.common.settings import read_json, refuse_newer, validate
from opmctl.recording import fil
from opmctl.recording.manifest import FORMAT_VERSION, Manifest

log = logging.getLogger(__name__)


class OwnRecording:
    def __init__(self, path: Path) -> None:
        """`path` is the file that ends in `_meg.bin`."""
        self._path = path
        files = fil.FileSet(path.parent, path.name[: -len("_meg.bin")])
        if not files["opmctl.json"].exists():
            raise InputError(
                f"{path}: has no {files['opmctl.json'].name} beside it, so opmctl did not record "
                "it. Other labs' UCL/FIL files cannot be read."
            )
        content = read_json(files["opmctl.json"])
        refuse_newer(content, FORMAT_VERSION, files["opmctl.json"])
        self.manifest = validate(Manifest, content, files["opmctl.json"])
        self.layout = self.manifest.layout
        self._scale = fil.si_per_stored_unit(self.layout)
        self._sample_bytes = len(self._scale) * fil.SAMPLE_TYPE.itemsize
        self.n_samples = path.stat().st_size // self._sample_bytes
        self.events = _read_events(files["events.jsonl"])
        if self.n_samples != self.manifest.n_samples:
            log.warning(
                "%s was cut off or never closed. Its %d whole samples are used.",
                path,
                self.n_samples,
            )

    def read(self, start: int, stop: int) -> Array:
        count = (stop - start) * len(self._scale)
        stored = np.fromfile(self._path, fil.SAMPLE_TYPE, count, offset=start * self._sample_bytes)
        return np.ascontiguousarray((stored.reshape(stop - start, -1) * self._scale).T)


def _read_events(path: Path) -> list[Event]:
    if not path.exists():
        log.warning("%s is missing, so marks and gaps are not known.", path)
        return []
    events = []
    for number, line in enumerate(path.read_bytes().split(b"\n"), start=1):
        try:
            if line.strip():
                event = Event.from_json(json.loads(line))
                if event.kind == "gap":
                    event.details["n_samples"] = int(event.details["n_samples"])
                events.append(event)
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
            log.warning("%s, line %d: is not a whole event, and is left out.", path, number)
    return sorted(events, key=lambda event: event.sample)
