"""Reads recordings that opmctl made, including those of a daemon that was killed."""

import hashlib
import json
import logging
from pathlib import Path
from typing import Any

from opmctl.messages.events import AnyEvent, Event, typed
from opmctl.recording import fil
from opmctl.recording.base import Recording, bad_channels, marked_bad, require_sane
from opmctl.recording.manifest import FORMAT_VERSION, Label, Manifest
from opmctl.recording.readers import sidecars
from opmctl.textfiles.settings import read_json, refuse_newer, validate

log = logging.getLogger(__name__)


def files_of(path: Path) -> fil.FileSet:
    """`path` is the file that ends in `_meg.bin`."""
    return fil.FileSet(path.parent, path.name[: -len("_meg.bin")])


class OwnRecording:
    def __init__(self, path: Path) -> None:
        self.files = files = files_of(path)
        content = read_json(files["opmctl.json"])
        refuse_newer(content, FORMAT_VERSION, files["opmctl.json"])
        self.manifest = validate(Manifest, content, files["opmctl.json"])
        self.layout = self.manifest.layout
        require_sane(path, len(self.layout.channels), self.layout.sfreq)
        samples = fil.Samples(path, fil.SAMPLE_TYPE, fil.si_per_stored_unit(self.layout))
        self._path, self.n_samples, self.read = path, samples.count, samples.read
        self.events = _read_events(files["events.jsonl"])
        if files["channels.tsv"].exists():  # where people mark channels bad afterwards
            listed = sidecars.bad_in(sidecars.channel_rows(files["channels.tsv"]))
            self.events[:0] = marked_bad(sorted(set(listed) - bad_channels(self)))
        if self.n_samples != self.manifest.n_samples:
            log.warning(
                "%s was cut off or never closed. Its %d whole samples are used.",
                path,
                self.n_samples,
            )

    def checksum_matches(self) -> bool | None:
        """None if it was never closed, and so has none."""
        if self.manifest.sha256 is None:
            return None
        with self._path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == self.manifest.sha256


def label_of(recording: Recording) -> Label:
    return recording.manifest.label if isinstance(recording, OwnRecording) else Label()


def _read_events(path: Path) -> list[AnyEvent]:
    if not path.exists():
        log.warning("%s is missing, so marks and gaps are not known.", path)
        return []
    events = []
    for number, line in enumerate(path.read_bytes().split(b"\n"), start=1):
        try:
            if line.strip():
                events.append(_checked(json.loads(line)))
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
            log.warning("%s, line %d: is not a whole event, and is left out.", path, number)
    return sorted(events, key=lambda event: event.sample)


def _checked(fields: Any) -> AnyEvent:
    if (event := Event.from_json(fields)).sample < 0:
        raise ValueError(event)
    return typed(event)
