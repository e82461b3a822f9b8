"""Writes one recording. Sidecars come first and the rest is append-only, so it is always whole.

Only a fault of the samples' own file is raised while it runs. Other files are retried.
"""

import errno
import hashlib
import io
import json
import os
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import numpy as np

from opmctl.aliases import Array, Json
from opmctl.errors import InputError
from opmctl.messages.channels import Block, Layout
from opmctl.messages.events import AnyEvent, Bad, Calibrated, Gap, bad_after
from opmctl.messages.poses import Pose
from opmctl.recording import fil, pose_table
from opmctl.recording.annotations import annotations, events_tsv, matters
from opmctl.recording.folders import new_folder
from opmctl.recording.manifest import FORMAT_VERSION, Label, Manifest
from opmctl.recording.sidecar_writer import SidecarWriter
from opmctl.signal.trigger_lines import LineWatcher, pulses
from opmctl.textfiles.background_writes import finish_writes
from opmctl.textfiles.writing import json_text

_FILL_SAMPLES = 1000  # at a time, so that a long gap needs little memory


class Writer:
    """It takes the daemon's sample numbers, and writes ones that count from the file's start."""

    def __init__(
        self,
        parent: Path,
        layout: Layout,
        label: Label,
        source: Json,
        first_sample: int = 0,
        attachments: Mapping[str, str] | None = None,
        live: bool = True,
        sidecar_wait_s: float | None = None,
    ) -> None:
        """`attachments` are further files to keep beside it: text by the ending of its name.

        Unless it is `live`, the samples were taken when `layout` says, if it does.
        It returns once each sidecar has been tried, or after `sidecar_wait_s`.
        """
        now = datetime.now(UTC)
        started = now if live else layout.started
        self._manifest = Manifest(
            software=f"opmctl {version('opmctl')}",
            started_utc=started.isoformat(timespec="milliseconds") if started else None,
            label=label,
            source=source,
            name=layout.name,
            sfreq=layout.sfreq,
            mains_Hz=layout.mains_hz,
            channels=layout.channels,
            device_to_head=layout.device_to_head,
            cleaning=layout.cleaning,
            trigger_codes=layout.trigger_codes,
            maker=layout.maker,
            fif_first_sample=layout.first_sample,
            sidecar=layout.sidecar,
            first_sample=first_sample,
        )
        self.layout, self._lines = layout, LineWatcher(layout)
        self.events: list[AnyEvent] = []  # those that the table of events is made from
        self._first = first_sample
        self._scale = 1 / fil.si_per_stored_unit(layout)
        self._last: Array = np.zeros((len(layout.channels), 1))
        self._bad, self._has_poses = frozenset[str](), False
        self._checksum = hashlib.sha256()
        self.filled: set[int] = set()  # where the gaps that it has filled begin
        self.n_samples = 0
        try:
            self.files = new_folder(parent, label, now)
            self._samples = self.files["meg.bin"].open("xb", buffering=0)
        except OSError as error:
            raise InputError(
                f"Cannot record in {parent}: {error.strerror}. Choose another folder."
            ) from None
        self._sidecars = SidecarWriter(self.files)
        self.sidecar_writes = self._sidecars.writes
        self._write_sidecars(layout, attachments or {})
        self.sidecar_writes.wait_until_tried(sidecar_wait_s)

    def write(self, block: Block) -> None:
        self._fill_to(block.first_sample)
        self._append(block.data)
        self._last = block.data[:, -1:]

    def _fill_to(self, sample: int) -> None:
        """List what is missing before `sample`, and keep the time axis true across it.

        The last values are repeated: zeros would ring in a filter, and NaN would spread.
        """
        missing = sample - self._first - self.n_samples
        if missing > 0:
            self.filled.add(sample - missing)
            self.add_event(Gap(missing, sample=sample - missing))
            for done in range(0, missing, _FILL_SAMPLES):
                self._append(np.repeat(self._last, min(_FILL_SAMPLES, missing - done), axis=1))

    def add_event(self, event: AnyEvent) -> None:
        event = event.at(max(event.sample - self._first, 0))
        line = json.dumps(event.to_json(), ensure_ascii=False) + "\n"
        self._sidecars.append("events.jsonl", line.encode("utf-8", "backslashreplace"))
        if matters(event):
            self.events.append(event)
        if isinstance(event, Calibrated):
            self._sidecars.replace("calibration.json", json_text(event.calibration))
        elif isinstance(event, Bad):
            self._bad = bad_after([event], self._bad)
            self._sidecars.replace(
                "channels.tsv", fil.channels_tsv(self._manifest.layout, self._bad)
            )

    def add_poses(self, poses: Sequence[Pose]) -> None:
        if lines := pose_table.pose_lines(poses, self._first):
            self._sidecars.append(
                pose_table.ENDING, pose_table.HEADING * (not self._has_poses) + lines
            )
            self._has_poses = True

    def sync(self) -> None:
        """May be called from another thread than the one that writes."""
        self._sidecars.sync()
        self._sync_samples()

    def _sync_samples(self) -> None:
        os.fsync(self._samples.fileno())
        # Writing to a file that has been deleted, or unmounted lazily, goes on without complaint.
        if not self.files["meg.bin"].exists():
            raise OSError(errno.ENOENT, "its folder has vanished")

    def close(self) -> None:
        """Raises if a sidecar still cannot be written. The samples are whole even then."""
        self.close_samples()
        problems = finish_writes([self.sidecar_writes])
        self.sidecar_writes.give_up()
        if problems:
            raise InputError(f"{' '.join(problems)} The samples are whole.")

    def close_samples(self) -> None:
        """As `close`, but leaves the sidecars to `sidecar_writes`."""
        try:
            with self._samples:
                # A write that failed may have left part of a block. Windows refuses to cut a file
                # that a reader has mapped, so it is not asked to without need.
                whole = self.n_samples * len(self._scale) * fil.SAMPLE_TYPE.itemsize
                if os.fstat(self._samples.fileno()).st_size != whole:
                    self._samples.truncate(whole)
                self._sync_samples()
            ending = {"n_samples": self.n_samples, "sha256": self._checksum.hexdigest()}
            closed = self._manifest.model_copy(update=ending)
            self._sidecars.replace("opmctl.json", json_text(closed.model_dump()))
            self._sidecars.replace("events.tsv", self._events_table())
        finally:
            self._sidecars.close()

    def _events_table(self) -> str:
        self.events.sort(key=lambda event: event.sample)
        found = pulses(self._lines.lines(), self.layout, self.n_samples) if self.n_samples else []
        return events_tsv(annotations(self, found), self.layout.sfreq)

    def _append(self, data: Array) -> None:
        # Turned round once it is half the size.
        single = np.multiply(data, self._scale[:, None], out=np.empty(data.shape, np.float32))
        stored = single.T.astype(fil.SAMPLE_TYPE, order="C").reshape(-1).view(np.uint8).data
        _write_all(self._samples, stored)
        self._checksum.update(stored)
        if data.shape[1]:
            self._lines.update(Block(self.n_samples, data))
        self.n_samples += data.shape[1]

    def _write_sidecars(self, layout: Layout, attachments: Mapping[str, str]) -> None:
        texts: dict[str, str | bytes] = {
            "meg.json": json_text(fil.meg_json(layout, self._manifest.label.task)),
            "opmctl.json": json_text(self._manifest.model_dump()),
            "channels.tsv": fil.channels_tsv(layout),
        }
        if positions := fil.positions_tsv(layout):
            texts["positions.tsv"] = positions
        if layout.digitisations:
            scans = [scan.to_json() for scan in layout.digitisations]
            texts["digitisations.json"] = json.dumps(
                {"format_version": FORMAT_VERSION, "scans": scans}
            )
        if layout.fif_info:
            texts["fif.info"] = layout.fif_info
        for ending, text in {**texts, **attachments}.items():
            self._sidecars.replace(ending, text)


def _write_all(file: io.FileIO, data: memoryview) -> None:
    """Unbuffered: the operating system has it now, even if this process is killed."""
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]
