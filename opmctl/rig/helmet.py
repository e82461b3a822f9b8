"""Helmet tables: a position and a direction for each axis of each slot."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import InputError
from opmctl.fields.frames import LengthUnit
from opmctl.rig.schema import AxisLabel
from opmctl.textfiles.placements import Placement, read_placements
from opmctl.textfiles.text import name_problem, split_axis
from opmctl.units import MILLI


@dataclass
class Slot:
    name: str
    position_mm: Array
    directions: dict[AxisLabel, Array] = field(default_factory=dict)
    gains: dict[AxisLabel, float] = field(default_factory=dict)
    channels: dict[AxisLabel, str] = field(default_factory=dict)  # as the table spells them


def read_helmet(path: Path, units: LengthUnit | None, units_option: str) -> list[Slot]:
    """`units_option` is where the user can state the unit, should it be unclear."""
    slots: dict[str, Slot] = {}
    for row in read_placements(path, units, units_option):
        name, label = _split_name(row)
        slot = slots.setdefault(name.casefold(), Slot(name, row.position / MILLI))
        if label in slot.directions:
            raise InputError(f'{row.place}: "{row.name}" is listed twice. Remove one.')
        if np.abs(row.position / MILLI - slot.position_mm).max() > 10:
            raise InputError(
                f'{row.place}: "{row.name}" is over 10 mm from the other axes of {name}. '
                "Correct its position."
            )
        slot.gains[label] = row.gain
        slot.directions[label], slot.channels[label] = row.direction, row.name
    if not slots:
        raise InputError(f"{path}: places no sensors.")
    return list(slots.values())


def _split_name(row: Placement) -> tuple[str, AxisLabel]:
    if problem := name_problem(row.name):
        raise InputError(f"{row.place}: {problem}.")
    name, axis = split_axis(row.name)
    return name, cast(AxisLabel, axis or "Z")
