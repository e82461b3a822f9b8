"""The BIDS-like sidecars that UCL's and Cerca's files both have."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from opmctl.aliases import Array, Json, Vector
from opmctl.errors import InputError
from opmctl.messages.channels import Channel, ChannelKind
from opmctl.textfiles.placements import Placement
from opmctl.textfiles.settings import read_json
from opmctl.textfiles.tables import Row, parse_number, read_table
from opmctl.textfiles.text import require_names

log = logging.getLogger(__name__)

_KINDS: dict[str, ChannelKind] = {
    **dict.fromkeys(("megmag", "meg"), "meg"),
    **dict.fromkeys(("megrefmag", "refmag", "ref"), "ref"),
    **dict.fromkeys(("trig", "trigger", "stim"), "trigger"),
}
TESLA = {"t": 1.0, "nt": 1e-9, "pt": 1e-12, "ft": 1e-15}
VOLTS = {"mv": 1e-3, "uv": 1e-6, "μv": 1e-6}


def channel_rows(path: Path) -> list[Row]:
    rows = read_table(path, ("name", "type"))
    require_names([row["name"] for row in rows], path)
    for row in rows:
        if not row["type"]:  # a stray line, taken for a channel, would scramble every sample
            raise InputError(f"{row.place}: has no type. Give it one, or remove the line.")
    if not any(kind_of(row) in ("meg", "ref") for row in rows):
        log.warning("%s has no channel of type MEGMAG or MEGREFMAG.", path)
    return rows


def kind_of(row: Row) -> ChannelKind:
    return _KINDS.get(row["type"].casefold().rstrip("."), "other")


def bad_in(rows: Sequence[Row]) -> list[str]:
    return [row["name"] for row in rows if row["status"].casefold().rstrip(".") == "bad"]


def read_keys(path: Path) -> Json:
    return {key.strip().casefold(): value for key, value in read_json(path).items()}


def rate_in(keys: Json, path: Path) -> float:
    if "samplingfrequency" not in keys:
        raise InputError(f"{path}: has no SamplingFrequency. Add it, in hertz.")
    text = str(keys["samplingfrequency"])
    if re.fullmatch(r"\d{1,2},\d{3}", text):
        raise InputError(
            f'{path}: SamplingFrequency "{text}" is ambiguous. Write it with no comma.'
        )
    return parse_number(text, f"{path}: SamplingFrequency")


def mains_in(keys: Json) -> float:
    """Cerca writes 0, and others n/a."""
    return 60.0 if str(keys.get("powerlinefrequency")).strip().startswith("60") else 50.0


def placed(channels: Sequence[Channel], placements: Sequence[Placement]) -> tuple[Channel, ...]:
    """Names differ between tables in their brackets, spaces and case."""
    exact = {placement.name: placement for placement in placements}
    loose = {_bare(placement.name): placement for placement in placements}
    found = [exact.get(c.name) or loose.get(_bare(c.name)) for c in channels]
    if strays := [p for p in placements if p not in found]:
        log.warning(
            '%s: no channel is called "%s" (%d such rows).',
            strays[0].place,
            strays[0].name,
            len(strays),
        )
    return tuple(
        replace(c, position=as_vector(p.position), direction=as_vector(p.direction)) if p else c
        for c, p in zip(channels, found, strict=True)
    )


def as_vector(values: Array) -> Vector:
    return float(values[0]), float(values[1]), float(values[2])


def device_to_head(nasion: Array, left: Array, right: Array) -> tuple[float, ...] | None:
    """MNE's head frame: x through the ears, y through the nasion."""
    x = (right - left) / max(float(np.linalg.norm(right - left)), 1e-9)
    origin = left + x * ((nasion - left) @ x)
    if not min(np.linalg.norm(nasion - origin), np.linalg.norm(right - left)) > 0.02:
        return None
    y = (nasion - origin) / np.linalg.norm(nasion - origin)
    axes = np.array([x, y, np.cross(x, y)])
    return tuple(np.column_stack([axes, -axes @ origin]).ravel().tolist())


def _bare(name: str) -> str:
    return re.sub(r"[\s\[\]()_-]", "", name).casefold()
