"""Reads recordings that opmctl made, including those of a daemon that was killed."""

import contextlib
import hashlib
import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import InputError
from opmctl.fields.digitisation import Digitisation
from opmctl.fields.frames import LengthUnit
from opmctl.messages.events import AnyEvent, Event, typed
from opmctl.messages.poses import Pose
from opmctl.recording import fil, pose_table
from opmctl.recording.base import Opened, bad_channels, marked_bad, require_sane
from opmctl.recording.manifest import FORMAT_VERSION, Manifest
from opmctl.recording.readers import sidecars
from opmctl.rig.load import load_rig
from opmctl.rig.wiring import sensor_channels
from opmctl.textfiles.settings import read_json, refuse_newer, validate

log = logging.getLogger(__name__)


def files_of(path: Path) -> fil.FileSet:
    """`path` is the file that ends in `_meg.bin`."""
    return fil.FileSet(path.parent, path.name[: -len("_meg.bin")])


class OwnRecording(Opened):
    def __init__(self, path: Path) -> None:
        self.files = files = files_of(path)
        content = read_json(files["opmctl.json"])
        refuse_newer(content, FORMAT_VERSION, files["opmctl.json"])
        self.manifest = validate(Manifest, content, files["opmctl.json"])
        self.layout = self.manifest.layout
        require_sane(path, len(self.layout.channels), self.layout.sfreq)
        samples = fil.Samples(path, fil.SAMPLE_TYPE, fil.si_per_stored_unit(self.layout))
        self._path, self.n_samples, self._samples = path, samples.count, samples
        self.label, self.prefix, self.has_rig = (
            self.manifest.label,
            files.prefix,
            files["rig.toml"].exists(),
        )
        self.scale = np.ones(len(self.layout.channels))
        info = files["fif.info"].read_bytes() if files["fif.info"].exists() else None
        scans = _read_digitisations(files["digitisations.json"])
        self.layout = replace(self.layout, fif_info=info, digitisations=scans)
        _compare_rates(files["meg.json"], self.layout.sfreq)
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

    def read_stored(self, start: int, stop: int) -> Array:
        return self._samples.read(start, stop)

    def poses(self) -> list[Pose]:
        poses = pose_table.read_poses(self.files[pose_table.ENDING])
        return [pose for pose in poses if pose.sample < self.n_samples]

    def place(self, table: Path, unit: LengthUnit | None) -> None:
        """The gains that its rig gave are in the samples already."""
        if self.has_rig:
            responses = {
                c.name: c.response for c in sensor_channels(load_rig(self.files["rig.toml"]))
            }
            self.gains = np.array([responses.get(c.name, 1.0) for c in self.layout.channels])
        super().place(table, unit)

    def checksum_matches(self) -> bool | None:
        """None if it was never closed, and so has none."""
        if self.manifest.sha256 is None:
            return None
        with self._path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == self.manifest.sha256


def _read_digitisations(path: Path) -> tuple[Digitisation, ...]:
    """A copy keeps those of its source."""
    if not path.exists():
        return ()
    try:
        return tuple(Digitisation.from_json(scan) for scan in read_json(path)["scans"])
    except (InputError, LookupError, TypeError, ValueError, AttributeError, OverflowError):
        log.warning("%s is damaged, so its landmarks are left out.", path)
        return ()


def _compare_rates(path: Path, sfreq: float) -> None:
    """Other programs go by meg.json, so one that has been edited makes them disagree with this."""
    with contextlib.suppress(InputError):
        if abs((stated := sidecars.rate_in(sidecars.read_keys(path), path)) / sfreq - 1) > 1e-6:
            log.warning(
                "%s gives %g Hz, but it was recorded at %g Hz, which is used.", path, stated, sfreq
            )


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
