"""Reads Cerca / Nottingham `.cMEG` files that have a `_SessionInfo.txt` beside them.

The file is a run of blocks: rows and samples as big-endian uint32, then the rows one after another
as big-endian float64. Row 0 is the time in seconds, and the others are volts.
"""

import bisect
import logging
import re
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from opmctl.common.data import USABLE_V, VOLTS_PER_TESLA, Array, Channel, Event, Layout
from opmctl.common.errors import InputError
from opmctl.common.text import name_problem, read_text

log = logging.getLogger(__name__)

_HEADER = struct.Struct(">II")
_VALUE = np.dtype(">f8")


@dataclass(frozen=True)
class _Block:
    first: int
    length: int
    offset: int
    began: float
    ended: float


class CercaRecording:
    def __init__(self, path: Path) -> None:
        self._path = path
        names, volts_per_tesla = _read_session_info(path)
        channels = tuple(_channel(name, volts_per_tesla) for name in names)
        self._scale = np.array([[1 / volts_per_tesla if c.unit == "T" else 1] for c in channels])
        self._blocks = _index(path, len(channels) + 1)
        self.layout = Layout(path.stem, _rate(path, self._blocks), channels)
        self.n_samples = self._blocks[-1].first + self._blocks[-1].length
        self.events: list[Event] = []

    def read(self, start: int, stop: int) -> Array:
        parts = []
        index = bisect.bisect_right(self._blocks, start, key=lambda block: block.first) - 1
        while index < len(self._blocks) and (block := self._blocks[index]).first < stop:
            shape = (len(self._scale) + 1, block.length)
            rows = np.memmap(self._path, _VALUE, "r", block.offset, shape)
            parts.append(np.asarray(rows[1:, max(start - block.first, 0) : stop - block.first]))
            index += 1
        return np.asarray(np.concatenate(parts, axis=1) * self._scale, dtype=float)


def _channel(name: str, volts_per_tesla: float) -> Channel:
    if name.casefold().startswith("trig"):
        return Channel(name, "trigger")
    if name.casefold().startswith("bnc"):
        return Channel(name, "other")
    return Channel(name, "meg", limit=USABLE_V / volts_per_tesla)


def _read_session_info(path: Path) -> tuple[list[str], float]:
    expected = path.with_name(f"{path.stem}_SessionInfo.txt")
    beside = (p for p in path.parent.iterdir() if p.name.casefold() == expected.name.casefold())
    info = next(beside, None)
    if info is None:
        raise InputError(f"{path}: needs {expected.name} beside it, for channel names and gain.")
    text = read_text(info)

    listed = _line(info, text, "Sensor Names")
    names = [name.strip() for name in listed.rstrip(",; \t").split("," if "," in listed else ";")]
    for index, name in enumerate(names):
        problem = name_problem(name) or (name in names[:index] and "it is listed twice")
        if problem:
            raise InputError(f'{info}: Sensor Names, entry {index + 1} ("{name}"): {problem}.')

    gain = _line(info, text, "OPM Gain")
    number = re.fullmatch(r"(\d*[.,]?\d+)\s*[x×]?", gain, re.IGNORECASE)
    if not number or not 0.01 <= (factor := float(number[1].replace(",", "."))) <= 100:
        raise InputError(f'{info}: OPM Gain is "{gain}". It should be such as 1.00x or 0.33x.')
    return names, VOLTS_PER_TESLA * factor


def _line(info: Path, text: str, key: str) -> str:
    found = set(re.findall(rf"^[ \t]*{key}[ \t]*:[ \t]*(.*?)[ \t]*$", text, re.I | re.M))
    if len(found) != 1:
        raise InputError(f'{info}: needs one line that starts with "{key}:".')
    return str(found.pop())


def _index(path: Path, n_rows: int) -> list[_Block]:
    blocks: list[_Block] = []
    size, offset, first = path.stat().st_size, 0, 0
    with path.open("rb", buffering=0) as file:
        while offset + _HEADER.size <= size:
            file.seek(offset)
            rows, length = _HEADER.unpack(file.read(_HEADER.size))
            if rows != n_rows and not blocks:
                raise InputError(
                    f"{path}: holds {rows - 1} channels, but its SessionInfo names {n_rows - 1}. "
                    "Check that the two files belong together."
                )
            start = offset + _HEADER.size
            end = start + rows * length * _VALUE.itemsize
            if rows != n_rows or not start < end <= size:
                break
            times = np.frombuffer(file.read(length * _VALUE.itemsize), _VALUE)
            blocks.append(_Block(first, length, start, float(times[0]), float(times[-1])))
            offset, first = end, first + length
    if not blocks:
        raise InputError(f"{path}: holds no whole block of samples.")
    if offset < size:
        log.warning("%s is cut off or damaged. Its first %d samples are used.", path, first)
    return blocks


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
        log.warning("%s: its clock jumps between blocks. They are played end to end.", path)
    return round(rate, 3)
