"""What Cerca keeps beside a `.cMEG`: one SessionInfo in old recordings, and tables in new ones."""

import logging
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from opmctl.aliases import Array, Json
from opmctl.devices.quspin.analogue import USABLE_V, VOLTS_PER_TESLA
from opmctl.errors import InputError
from opmctl.messages.channels import Channel, ChannelKind
from opmctl.recording.manifest import Label
from opmctl.recording.readers import sidecars
from opmctl.textfiles.tables import Row
from opmctl.textfiles.text import read_text, require_names, sibling
from opmctl.units import NANO

log = logging.getLogger(__name__)

_LABEL = {
    "participant": "Patient ID",
    "task": "Experiment Type",
    "operator": "Operator",
    "notes": "Comments",
}
# Whichever way round the heading is, the numbers are volts per nanotesla.
_GAIN_COLUMNS = ("V0x2FnT", "V/nT", "nT/V", "nT0x2FV")


@dataclass(frozen=True, eq=False)
class About:
    source: Path  # of the channels' names
    channels: tuple[Channel, ...]
    scale: Array  # from volts to SI
    sfreq: float | None
    mains_hz: float | None
    bad: list[str]
    started: datetime | None
    label: Label
    sidecar: Json


def read_sidecars(path: Path, prefix: str) -> About:
    endings = "channels.tsv", "SessionInfo.txt", "meg.json"
    table, info, settings = (sibling(path, f"{prefix}_{ending}") for ending in endings)
    rows, text = sidecars.channel_rows(table) if table else [], read_text(info) if info else ""
    if table:
        gains = [_gain(row) for row in rows]
        channels = [sidecars.channel_of(r, USABLE_V / g) for r, g in zip(rows, gains, strict=True)]
        _compare_gains(
            info, text, table, [g for c, g in zip(channels, gains, strict=True) if c.unit == "T"]
        )
    elif info:
        channels, gains = _from_session_info(info, text)
    else:
        raise InputError(
            f"{path}: needs {prefix}_SessionInfo.txt or {prefix}_channels.tsv beside it, "
            "for channel names and gains."
        )
    keys = sidecars.read_keys(settings) if settings else {}
    return About(
        table or info or path,
        tuple(channels),
        1 / np.array(gains),
        sidecars.rate_in(keys, settings) if settings else None,
        sidecars.mains_in(keys, settings),
        sidecars.bad_in(rows),
        _started(info, text),
        Label.model_validate(
            {
                key: "".join(_values(text, line)[:1])[: 4000 if key == "notes" else 200]
                for key, line in _LABEL.items()
            }
        ),
        sidecars.carried(settings),
    )


def _started(info: Path | None, text: str) -> datetime | None:
    """Day first, and in UTC."""
    if not (found := re.search(r"recording started\s+(\d[\d\s/.:-]*)", text, re.IGNORECASE)):
        return None
    try:
        day, month, year, hour, minute, second = map(int, re.findall(r"\d+", found[1])[:6])
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except (ValueError, OverflowError):
        log.warning('%s: "%s" is not day/month/year and a time.', info, found[1].strip()[:40])
        return None


def _compare_gains(info: Path | None, text: str, table: Path, gains: list[float]) -> None:
    for stated in _values(text, "OPM V/nT")[:1] if gains else ():
        if re.fullmatch(r"\d{1,3}([.,]\d+)?", stated):
            listed = float(np.median(gains)) * NANO
            if abs(float(stated.replace(",", ".")) / listed - 1) > 0.2:
                log.warning(
                    "%s gives %s V/nT, but %s gives %g, which is used.",
                    info,
                    stated,
                    table.name,
                    listed,
                )


def _gain(row: Row) -> float:
    if sidecars.kind_of(row) not in ("meg", "ref"):
        return 1.0
    column = next((c for c in _GAIN_COLUMNS if c.casefold() in row.headings), "V/nT")
    if not 0.01 < (gain := row.number(column)) < 100:
        raise InputError(f"{row.place}: {column} is {gain:g}. It should be such as 2.7 or 0.9.")
    return gain / NANO


def _from_session_info(info: Path, text: str) -> tuple[list[Channel], list[float]]:
    listed = _line(info, text, "Sensor Names")
    names = [name.strip() for name in listed.rstrip(",; \t").split("," if "," in listed else ";")]
    require_names(names, info)
    gain = _line(info, text, "OPM Gain")
    number = re.fullmatch(r"(\d*[.,]?\d+)\s*[x×]?", gain, re.IGNORECASE)
    if not number or not 0.01 <= (factor := float(number[1].replace(",", "."))) <= 100:
        raise InputError(f'{info}: OPM Gain is "{gain}". It should be such as 1.00x or 0.33x.')
    others: dict[str, ChannelKind] = {"tri": "trigger", "bnc": "other"}
    kinds = [others.get(name.casefold()[:3], "meg") for name in names]
    gain_of = {"meg": VOLTS_PER_TESLA * factor}
    channels = [
        Channel(name, kind, USABLE_V / gain_of[kind] if kind in gain_of else None)
        for name, kind in zip(names, kinds, strict=True)
    ]
    return channels, [gain_of.get(kind, 1.0) for kind in kinds]


def _line(info: Path, text: str, key: str) -> str:
    if len(found := set(_values(text, key))) != 1:
        raise InputError(f'{info}: needs one line that starts with "{key}:".')
    return found.pop()


def _values(text: str, key: str) -> list[str]:
    return [value.strip() for value in re.findall(rf"^[ \t]*{key}[ \t]*:(.*)$", text, re.I | re.M)]
