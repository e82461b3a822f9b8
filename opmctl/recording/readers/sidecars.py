"""The BIDS-like sidecars that UCL's and Cerca's files both have."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from opmctl.aliases import Json
from opmctl.errors import InputError
from opmctl.messages.channels import Channel, ChannelKind
from opmctl.messages.events import AnyEvent, Mark
from opmctl.textfiles.settings import read_json
from opmctl.textfiles.tables import Row, parse_number, read_table
from opmctl.textfiles.text import require_names

log = logging.getLogger(__name__)

_KINDS: dict[str, ChannelKind] = {
    **dict.fromkeys(("megmag", "meg"), "meg"),
    **dict.fromkeys(("megrefmag", "refmag", "ref"), "ref"),
    **dict.fromkeys(("trig", "trigger", "stim"), "trigger"),
}
_MNE_TYPES = {name: name for name in ("eeg", "eog", "ecg", "emg", "resp")} | {
    "veog": "eog",
    "heog": "eog",
}
_CARRIED = (
    "InstitutionName", "InstitutionAddress", "InstitutionalDepartmentName", "Manufacturer",
    "ManufacturersModelName", "SoftwareVersions", "DeviceSerialNumber", "TaskDescription",
    "Instructions", "SubjectArtefactDescription",
)  # fmt: skip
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


def mains_in(keys: Json, path: Path | None) -> float | None:
    """Cerca writes 0 for not known, and others n/a."""
    stated = str(keys.get("powerlinefrequency")).strip()
    number = re.match(r"\d+([.,]\d+)?", stated)
    hertz = float(number[0].replace(",", ".")) if number else 0.0
    if hertz and not 10 <= hertz <= 400:
        log.warning(
            "%s: a PowerLineFrequency of %s is no mains, and is left out.", path, stated[:20]
        )
    return hertz if 10 <= hertz <= 400 else None


def carried(path: Path | None) -> Json:
    """The keys of a meg.json that are passed on to BIDS as they are."""
    content = (
        {key.strip().casefold(): value for key, value in read_json(path).items()} if path else {}
    )
    texts = {key: content.get(key.casefold()) for key in _CARRIED}
    filters = {key: content.get(key.casefold()) for key in ("SoftwareFilters", "HardwareFilters")}
    return {key: text for key, text in texts.items() if isinstance(text, str)} | {
        key: value for key, value in filters.items() if isinstance(value, dict)
    }


def channel_of(row: Row, limit: float | None) -> Channel:
    kind, stated = kind_of(row), row["type"].casefold()
    if kind in ("meg", "ref"):
        return Channel(row["name"], kind, limit)
    return Channel(row["name"], kind, mne_type=_MNE_TYPES.get(stated))


def marks_in(path: Path | None, sfreq: float) -> list[AnyEvent]:
    """From a BIDS table of events."""
    marks: list[AnyEvent] = []
    try:
        for row in read_table(path, ("onset",)) if path else ():
            seconds = row.number("duration") if row["duration"] not in ("", "n/a") else 0.0
            start, length = (
                round(min(max(s, 0), 1e7) * sfreq) for s in (row.number("onset"), seconds)
            )
            text = next(
                (row[c] for c in ("trial_type", "value") if row[c] not in ("", "n/a")), "event"
            )
            marks.append(Mark(text, length, annotation=True, sample=start))
    except InputError as error:
        log.warning("%s Its events are left out.", error)
        return []
    return sorted(marks, key=lambda mark: mark.sample)
