"""Gives a recording's channels their places from a table, and the second calibration in it."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import InputError, some_of
from opmctl.fields.frames import LengthUnit, as_vector
from opmctl.messages.channels import Channel
from opmctl.textfiles.placements import read_placements
from opmctl.textfiles.text import split_axis

log = logging.getLogger(__name__)


def placed(
    channels: Sequence[Channel], table: Path, unit: LengthUnit | None
) -> tuple[tuple[Channel, ...], Array]:
    """The channels, and the gain that the table gives each: NaN where it gives none.

    Names differ between tables in their brackets, spaces and case, and in where the axis is.
    """
    rows = read_placements(table, unit, "--position-units", ("Sensor", "Name"))
    exact, loose = {row.name: row for row in rows}, {_key(row.name): row for row in rows}
    found = [
        (exact.get(c.name) or loose.get(_key(c.name))) if c.unit == "T" else None for c in channels
    ]
    if strays := [row for row in rows if row not in found]:
        names = some_of([f'"{row.name}"' for row in strays], 3)
        log.warning("%s: no channel is called %s.", strays[0].place, names)
    with_places = tuple(
        replace(c, position=as_vector(row.position), direction=as_vector(row.direction))
        if row
        else c
        for c, row in zip(channels, found, strict=True)
    )
    return with_places, np.array([row.gain if row and row.has_gain else np.nan for row in found])


def check_placed(channels: Sequence[Channel], before: Sequence[Channel], table: Path) -> None:
    if all(new is old for new, old in zip(channels, before, strict=True)):
        example = next((channel.name for channel in channels if channel.unit == "T"), "")
        raise InputError(
            f'{table}: names none of the channels, which are called such as "{example}".'
        )
    pairs = zip(channels, before, strict=True)
    if kept := [
        new.name for new, old in pairs if new is old and old.kind == "meg" and old.position
    ]:
        log.warning("%s has no row for these, which keep their places: %s.", table, some_of(kept))


def _key(name: str) -> str:
    sensor, axis = split_axis(name)
    if not axis and (match := re.fullmatch(r"([XYZ])(\d+)", name, re.IGNORECASE)):  # QuSpin's Z12
        sensor, axis = match[2], match[1]
    return re.sub(r"[\s\[\]()_-]", "", sensor + (axis or "")).casefold()
