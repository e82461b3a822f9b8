"""What Cerca keeps beside a `.cMEG`: one SessionInfo in old recordings, and tables in new ones."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from opmctl.aliases import Array
from opmctl.devices.quspin.analogue import USABLE_V, VOLTS_PER_TESLA
from opmctl.errors import InputError
from opmctl.messages.channels import Channel, ChannelKind
from opmctl.recording.base import ReadOptions
from opmctl.recording.readers import sidecars
from opmctl.textfiles.placements import read_placements
from opmctl.textfiles.tables import Row
from opmctl.textfiles.text import read_text, require_names, sibling
from opmctl.units import NANO

# Whichever way round the heading is, the numbers are volts per nanotesla.
_GAIN_COLUMNS = ("V0x2FnT", "V/nT", "nT/V", "nT0x2FV")


@dataclass(frozen=True, eq=False)
class About:
    source: Path  # of the channels' names
    channels: tuple[Channel, ...]
    scale: Array  # from volts to SI
    sfreq: float | None = None
    mains_hz: float = 50.0
    bad: list[str] = field(default_factory=list)


def read_sidecars(path: Path, prefix: str, options: ReadOptions) -> About:
    table, info = (sibling(path, f"{prefix}_{end}") for end in ("channels.tsv", "SessionInfo.txt"))
    rows = sidecars.channel_rows(table) if table else []
    if table:
        described = [(row["name"], sidecars.kind_of(row), _gain(row)) for row in rows]
    elif info:
        described = _from_session_info(info)
    else:
        raise InputError(
            f"{path}: needs {prefix}_SessionInfo.txt or {prefix}_channels.tsv beside it, "
            "for channel names and gains."
        )
    channels = tuple(
        Channel(name, kind, USABLE_V / gain if kind in ("meg", "ref") else None)
        for name, kind, gain in described
    )
    if helmet := sibling(path, f"{prefix}_HelmConfig.tsv"):
        slots = read_placements(
            helmet, options.position_units, "--position-units", ("Sensor", "Name")
        )
        channels = sidecars.placed(channels, slots)
    settings = sibling(path, f"{prefix}_meg.json")
    keys = sidecars.read_keys(settings) if settings else {}
    return About(
        table or info or path,
        channels,
        1 / np.array([gain for *_, gain in described]),
        sidecars.rate_in(keys, settings) if settings else None,
        sidecars.mains_in(keys),
        sidecars.bad_in(rows),
    )


def _gain(row: Row) -> float:
    if sidecars.kind_of(row) not in ("meg", "ref"):
        return 1.0
    column = next((c for c in _GAIN_COLUMNS if c.casefold() in row.headings), "V/nT")
    if not 0.01 < (gain := row.number(column)) < 100:
        raise InputError(f"{row.place}: {column} is {gain:g}. It should be such as 2.7 or 0.9.")
    return gain / NANO


def _from_session_info(info: Path) -> list[tuple[str, ChannelKind, float]]:
    text = read_text(info)
    listed = _line(info, text, "Sensor Names")
    names = [name.strip() for name in listed.rstrip(",; \t").split("," if "," in listed else ";")]
    require_names(names, info)
    gain = _line(info, text, "OPM Gain")
    number = re.fullmatch(r"(\d*[.,]?\d+)\s*[x×]?", gain, re.IGNORECASE)
    if not number or not 0.01 <= (factor := float(number[1].replace(",", "."))) <= 100:
        raise InputError(f'{info}: OPM Gain is "{gain}". It should be such as 1.00x or 0.33x.')
    others: dict[str, ChannelKind] = {"tri": "trigger", "bnc": "other"}
    kinds = [others.get(name.casefold()[:3], "meg") for name in names]
    return [
        (name, kind, VOLTS_PER_TESLA * factor if kind == "meg" else 1.0)
        for name, kind in zip(names, kinds, strict=True)
    ]


def _line(info: Path, text: str, key: str) -> str:
    found = {value.strip() for value in re.findall(rf"^[ \t]*{key}[ \t]*:(.*)$", text, re.I | re.M)}
    if len(found) != 1:
        raise InputError(f'{info}: needs one line that starts with "{key}:".')
    return str(found.pop())
