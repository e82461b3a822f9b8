"""Helmet tables: a position and a direction for each axis of each slot."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

import numpy as np

from opmctl.common.data import Array
from opmctl.common.errors import InputError
from opmctl.common.tables import Row, read_table
from opmctl.common.text import name_problem
from opmctl.rig.schema import AxisLabel, LengthUnit

_POSITION = ("Px", "Py", "Pz")
_DIRECTION = ("Ox", "Oy", "Oz")
_MM_PER_UNIT = {"m": 1000.0, "cm": 10.0, "mm": 1.0}
# "FL1 X", "FL1(X)", "FL1 [X]", "G2-DU-Y", "G2-DU-RAD"
_AXIS_SUFFIX = re.compile(r"(.+?)[\s_\-(\[]+(X|Y|Z|RAD|TAN)[)\]]?", re.IGNORECASE)
_OLD_LABELS = {"RAD": "Z", "TAN": "Y"}


@dataclass
class Slot:
    name: str
    position_mm: Array
    directions: dict[AxisLabel, Array] = field(default_factory=dict)
    channels: dict[AxisLabel, str] = field(default_factory=dict)  # as the table spells them


def read_helmet(path: Path, units: LengthUnit | None, units_option: str) -> list[Slot]:
    """`units_option` is where the user can state the unit, should it be unclear."""
    rows = read_table(path, ("Name", *_POSITION, *_DIRECTION))
    # Cerca's tables end with a line that names the helmet.
    rows = [row for row in rows if not row["Name"].casefold().startswith("helmet:")]
    if not rows:
        raise InputError(f"{path}: has headings but no sensors.")
    positions = np.array([[row.number(column) for column in _POSITION] for row in rows])
    positions *= _MM_PER_UNIT[units or _guess_units(positions, path, units_option)]
    slots: dict[str, Slot] = {}
    for row, position in zip(rows, positions, strict=True):
        name, label = _split_name(row)
        slot = slots.setdefault(name.casefold(), Slot(name, position))
        if label in slot.directions:
            raise InputError(f'{row.place}: "{row["Name"]}" is listed twice. Remove one.')
        if np.abs(position - slot.position_mm).max() > 10:
            raise InputError(
                f'{row.place}: "{row["Name"]}" is over 10 mm from the other axes of {name}. '
                "Correct its position."
            )
        direction = np.array([row.number(column) for column in _DIRECTION])
        if not 0.5 < np.abs(direction).max() < 1.1:
            raise InputError(f"{row.place}: Ox, Oy and Oz must make a vector of length 1.")
        slot.directions[label] = direction / np.linalg.norm(direction)
        slot.channels[label] = row["Name"]
    return list(slots.values())


def head_centre(slots: list[Slot]) -> Array:
    """The centre of the sphere that the sensors lie on, in mm, where they define one."""
    points = np.array([slot.position_mm for slot in slots])
    design = np.column_stack([2 * points, np.ones(len(points))])
    solution, _, rank, _ = np.linalg.lstsq(design, (points**2).sum(axis=1))
    for centre in ([solution[:3]] if rank == 4 else []) + [np.zeros(3)]:
        if 50 < np.linalg.norm(points - centre, axis=1).mean() < 160:
            return np.asarray(centre, dtype=float)
    return np.asarray(points.mean(axis=0))


def _split_name(row: Row) -> tuple[str, AxisLabel]:
    if problem := name_problem(row["Name"]):
        raise InputError(f"{row.place}: {problem}.")
    if match := _AXIS_SUFFIX.fullmatch(row["Name"]):
        label = match[2].upper()
        return match[1], cast(AxisLabel, _OLD_LABELS.get(label, label))
    return row["Name"], "Z"


def _guess_units(positions: Array, path: Path, units_option: str) -> LengthUnit:
    reach = np.abs(positions).max()
    if 0.02 < reach < 0.6:
        return "m"
    if 40 < reach < 600:
        return "mm"
    raise InputError(
        f"{path}: positions reach {reach:g}, which fits a head in neither metres nor "
        f"millimetres. State the unit (m, cm or mm) with {units_option}."
    )
