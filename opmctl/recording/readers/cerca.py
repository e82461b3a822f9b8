"""Cerca / Nottingham `.cMEG` files, with old or new sidecars, in one part or several.

The file is a run of blocks: rows and samples as big-endian uint32, then the rows one after another
as big-endian float64. Row 0 is the time in seconds, and the others are volts.
"""

import bisect
import logging
import re
import struct
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import InputError, some_of
from opmctl.fields.frames import LengthUnit
from opmctl.messages.channels import Layout
from opmctl.recording.base import Opened, ReadOptions, marked_bad, require_sane
from opmctl.recording.readers.cerca_sidecars import read_sidecars
from opmctl.textfiles.text import sibling

log = logging.getLogger(__name__)

_LABVIEW_EPOCH = datetime(1904, 1, 1, tzinfo=UTC)
_HEADER = struct.Struct(">II")
_VALUE = np.dtype(">f8")
_NAME = re.compile(r"(.*?)(?:_meg(?:_(\d+))?)?\.cmeg", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True, slots=True)
class _Block:
    path: Path
    first: int
    length: int
    offset: int
    began: float
    ended: float


def parts_of(path: Path) -> dict[int, Path]:
    """All the numbered parts of the recording that `path` belongs to."""
    match = _NAME.fullmatch(path.name)
    if not match or not match[2]:
        return {1: path}
    found = ((_NAME.fullmatch(p.name), p) for p in path.parent.iterdir())
    return dict(sorted((int(m[2]), p) for m, p in found if m and m[2] and m[1] == match[1]))


def is_joined_copy(path: Path) -> bool:
    """Nottingham's readers leave one beside the numbered parts."""
    match = _NAME.fullmatch(path.name)
    if not match or match[2] or not (first := sibling(path, f"{match[1]}_meg_001.cMEG")):
        return False
    return path.stat().st_size == sum(part.stat().st_size for part in parts_of(first).values())


class CercaRecording(Opened):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.prefix = prefix = match[1] if (match := _NAME.fullmatch(path.name)) else path.stem
        about = read_sidecars(path, prefix)
        self.scale, self.label = about.scale, about.label
        self._blocks: list[_Block] = []
        self.n_samples = 0
        parts = parts_of(path)
        for expected, (number, part) in enumerate(parts.items(), start=min(min(parts), 1)):
            if number != expected:
                raise InputError(f"{part}: part {expected} is missing. Put it in the same folder.")
            if not self._index(part, about.source):
                log.warning(
                    "%s is cut off or damaged. The first %d samples are used.", part, self.n_samples
                )
                break
        if not self._blocks:
            raise InputError(f"{path}: holds no whole block of samples.")
        sfreq = about.sfreq or _rate(path, self._blocks)
        require_sane(path, len(about.channels), sfreq)
        if about.sfreq:
            _compare_rates(path, about.sfreq, self._blocks[0])
        started = _started(path, about.started, self._blocks[0].began)
        self.layout = Layout(
            prefix,
            sfreq,
            about.channels,
            about.mains_hz,
            maker="QuSpin",
            started=started,
            sidecar=about.sidecar,
        )
        self.events = marked_bad(about.bad)
        if (helmet := sibling(path, f"{prefix}_HelmConfig.tsv")) and not options.helmet:
            self.place(helmet, options.position_units)

    def place(self, table: Path, unit: LengthUnit | None) -> None:
        """A sensor that has no slot in the helmet is a reference."""
        super().place(table, unit)
        channels = self.layout.channels
        slotless = [c.name for c in channels if c.kind == "meg" and c.position is None]
        if slotless and any(channel.position for channel in channels):
            log.info(
                "These have no slot in %s, so they are references: %s.",
                table.name,
                some_of(slotless),
            )
            channels = tuple(replace(c, kind="ref") if c.name in slotless else c for c in channels)
            self.layout = replace(self.layout, channels=channels)

    def read_stored(self, start: int, stop: int) -> Array:
        parts = [np.zeros((len(self.scale), 0))]
        index = bisect.bisect_right(self._blocks, start, key=lambda block: block.first) - 1
        while index < len(self._blocks) and (block := self._blocks[index]).first < stop:
            shape = (len(self.scale) + 1, block.length)
            rows = np.memmap(block.path, _VALUE, "r", block.offset, shape)
            parts.append(np.array(rows[1:, max(start - block.first, 0) : stop - block.first]))
            index += 1
        return np.concatenate(parts, axis=1)

    def _index(self, path: Path, names_from: Path) -> bool:
        """Returns whether the whole file was made of whole blocks."""
        size, offset, n_rows = path.stat().st_size, 0, len(self.scale) + 1
        with path.open("rb", buffering=0) as file:
            while offset + _HEADER.size <= size:
                file.seek(offset)
                rows, length = _HEADER.unpack(file.read(_HEADER.size))
                if rows != n_rows and not offset:
                    raise InputError(
                        f"{path}: claims {rows - 1} channels, but {names_from.name} names "
                        f"{n_rows - 1}. Check that the two files belong together."
                    )
                start = offset + _HEADER.size
                end = start + rows * length * _VALUE.itemsize
                if rows != n_rows or not start < end <= size:
                    break
                (began,) = struct.unpack(">d", file.read(_VALUE.itemsize))
                file.seek(start + (length - 1) * _VALUE.itemsize)
                (ended,) = struct.unpack(">d", file.read(_VALUE.itemsize))
                self._blocks.append(_Block(path, self.n_samples, length, start, began, ended))
                offset, self.n_samples = end, self.n_samples + length
        return offset == size


def _started(path: Path, stated: datetime | None, first_time: float) -> datetime | None:
    """Old files count their time from LabVIEW's epoch, and new ones from their start."""
    clock = _LABVIEW_EPOCH + timedelta(seconds=first_time) if 3e9 < first_time < 5e9 else None
    if stated and clock and abs(stated - clock) > timedelta(minutes=5):
        log.warning(
            "%s: its own clock starts at %s UTC, but its SessionInfo says %s, which is used.",
            path,
            f"{clock:%Y-%m-%d %H:%M}",
            f"{stated:%Y-%m-%d %H:%M}",
        )
    return stated or clock


def _compare_rates(path: Path, stated: float, block: _Block) -> None:
    seconds = block.ended - block.began
    if seconds > 0 and abs((seen := (block.length - 1) / seconds) / stated - 1) > 0.005:
        log.warning(
            "%s: its row of times runs at %.6g Hz, but its meg.json says %g Hz, which is used. "
            "Correct the one that is wrong.",
            path,
            seen,
            stated,
        )


def _rate(path: Path, blocks: list[_Block]) -> float:
    steps = sum(block.length - 1 for block in blocks)
    seconds = sum(block.ended - block.began for block in blocks)
    if not (seconds > 0 and 1 < steps / seconds <= 1e6):
        raise InputError(f"{path}: its first row is not a time in seconds, so the rate is unknown.")
    rate = steps / seconds
    all_steps, span = steps + len(blocks) - 1, blocks[-1].ended - blocks[0].began
    if abs(span * rate - all_steps) < 0.5 + 1e-5 * all_steps:
        rate = all_steps / span  # finer, as the times are rounded to half a microsecond
    else:
        log.warning("%s: its clock jumps between blocks. They are read end to end.", path)
    return round(rate, 3)
