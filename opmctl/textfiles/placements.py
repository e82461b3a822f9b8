"""Where each channel is and which way it points, from a table or from a FIF file."""

import logging
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import InputError
from opmctl.fields.frames import LengthUnit, metres_per_unit
from opmctl.textfiles.tables import read_table

log = logging.getLogger(__name__)

_POSITION, _DIRECTION = ("Px", "Py", "Pz"), ("Ox", "Oy", "Oz")
_NOT_GIVEN = ("", "n/a", "na", "nan", "-")
_TAG = struct.Struct(">iiii")  # kind, type, size, next
_CHANNEL = struct.Struct(">iii8xi12f8x16s")  # scan, logical number, kind, coil, loc, name
_CHANNEL_TAG, _MEG_KIND = 203, 1


@dataclass(frozen=True, eq=False)
class Placement:
    name: str
    position: Array  # m
    direction: Array  # of length 1
    place: str  # the file and line, for messages
    gain: float = 1.0
    has_gain: bool = False


def read_placements(
    path: Path, unit: LengthUnit | None, option: str, name_columns: Sequence[str] = ("Name",)
) -> list[Placement]:
    """Rows with no numbers at all are left out: unplaced channels, units, and Cerca's footer.

    The first of `name_columns` that the table has gives the names.
    """
    rows = list(
        _from_fif(path) if path.suffix.casefold() == ".fif" else _from_table(path, name_columns)
    )
    if not rows:
        return []
    scale = metres_per_unit(np.array([numbers[:3] for _, numbers, _ in rows]), unit, path, option)
    placements, odd, cerca = {}, list[str](), "helmconfig" in path.name.casefold()
    for name, numbers, place in rows:
        length = float(np.linalg.norm(numbers[3:6].clip(-1e3, 1e3)))
        if not (0.3 < length < 3 if cerca else 0.5 < np.abs(numbers[3:6]).max() < 1.1):
            raise InputError(f"{place}: Ox, Oy and Oz must make a vector of length 1.")
        gains = numbers[6:].tolist()
        if cerca and abs(length - 1) > 0.002:  # Cerca keeps a second calibration in that length
            gains = [length * (gains or [1])[0]]
        elif abs(length - 1) > 0.05:
            odd.append(f"{place}: Ox, Oy and Oz make a vector of length {length:.2f}, not 1")
        if gains and not 0.1 <= gains[0] <= 10:
            raise InputError(f"{place}: Gain is {gains[0]:g}. It should be near 1.")
        if not np.abs(numbers[:3]).max() * scale < 10:
            raise InputError(f"{place}: is over 10 m from the head. Check the unit.")
        if name in placements:
            raise InputError(f'{place}: "{name}" is listed twice. Remove one.')
        position, direction = numbers[:3] * scale, numbers[3:6] / length
        placements[name] = Placement(
            name, position, direction, place, (gains or [1.0])[0], bool(gains)
        )
    if odd:
        log.warning("%s. Only its direction is used. Rows like this: %d.", odd[0], len(odd))
    return list(placements.values())


def _from_table(path: Path, name_columns: Sequence[str]) -> Iterator[tuple[str, Array, str]]:
    alone = name_columns if len(name_columns) == 1 else ()
    for row in read_table(path, (*alone, *_POSITION, *_DIRECTION)):
        if not any(column.casefold() in row.headings for column in name_columns):
            raise InputError(f"{path}: needs a column {' or '.join(name_columns)}.")
        name = row[next((c for c in name_columns if c.casefold() in row.headings), "")]
        if row.cells[0].casefold().startswith("helmet:"):
            continue
        has_digits = any(c.isdigit() for column in (*_POSITION, *_DIRECTION) for c in row[column])
        empty_slot = (
            "sensor" in row.headings and not alone and name.casefold() in (*_NOT_GIVEN, "none")
        )
        if has_digits and not empty_slot:
            columns = (*_POSITION, *_DIRECTION, *(["Gain"] if row["Gain"] else []))
            yield name, np.array([row.number(c) for c in columns]), row.place


def _from_fif(path: Path) -> Iterator[tuple[str, Array, str]]:
    """Only the channel tags, read here so that a rig file can name a FIF without needing MNE."""
    try:
        with path.open("rb") as file:
            if file.read(4) != struct.pack(">i", 100):
                raise InputError(f"{path}: is not a FIF file.")
            at = 0
            while file.seek(at) >= 0 and len(head := file.read(_TAG.size)) == _TAG.size:
                kind, _, size, following = _TAG.unpack(head)
                if kind == _CHANNEL_TAG and len(body := file.read(_CHANNEL.size)) == _CHANNEL.size:
                    _, _, channel_kind, _, *loc, raw_name = _CHANNEL.unpack(body)
                    name = raw_name.partition(b"\0")[0].decode("latin-1")
                    numbers = np.array(loc[:3] + loc[9:])
                    if (
                        channel_kind == _MEG_KIND
                        and np.isfinite(numbers).all()
                        and numbers[3:].any()
                    ):
                        yield name, numbers, f'{path}, channel "{name}"'
                if size < 0 or (following and following <= at):
                    return
                at = following or at + _TAG.size + size
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
