"""What MNE is told of a recording. What came from a FIF is passed on as it was."""

import json
import logging
from datetime import timedelta
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from opmctl.aliases import Array, Json
from opmctl.analysis.coregistration import Head, coregister
from opmctl.messages.channels import Channel, Layout
from opmctl.recording.base import Recording, bad_channels
from opmctl.recording.readers.fif import CLEANING_NOTE, cleaning_in, info_from_bytes, participant_in
from opmctl.recording.readers.own import OwnRecording
from opmctl.signal.cleaning import field_vectors
from opmctl.signal.trigger_lines import COMBINED
from opmctl.textfiles.tables import escaped

log = logging.getLogger(__name__)

_TYPES = {"meg": "mag", "ref": "ref_meg", "trigger": "stim", "coil": "misc", "other": "misc"}
# Coil currents are in amperes, but mne-bids cannot read a file that says so.
_UNITS = {"T": FIFF.FIFF_UNIT_T, "V": FIFF.FIFF_UNIT_V, "A": FIFF.FIFF_UNIT_NONE}
_COILS = {  # MNE's default would be a SQUID
    "quspin": FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2,
    "fieldline": FIFF.FIFFV_COIL_FIELDLINE_OPM_MAG_GEN1,
    "kernel": FIFF.FIFFV_COIL_KERNEL_OPM_MAG_GEN1,
}


def fif_name(name: str) -> str:
    """A FIF's channel names are ASCII."""
    return name.encode("ascii", "xmlcharrefreplace").decode()


def make_info(recording: Recording, combined: bool) -> Any:
    """With `combined`, STI101 comes after the recording's channels."""
    layout, label = recording.layout, recording.label
    channels = [*layout.channels, *[Channel(COMBINED, "trigger")] * combined]
    names = [fif_name(channel.name) for channel in channels]
    info = mne.create_info(names, layout.sfreq, [c.mne_type or _TYPES[c.kind] for c in channels])
    for entry, channel in zip(info["chs"], channels, strict=True):
        _describe(entry, channel, recording)
    info["dev_head_t"], done = None, 0
    if layout.fif_info:
        info = _merged(info_from_bytes(layout.fif_info), info, channels)
        done = len(cleaning_in(info["description"]))
    elif layout.started:
        info.set_meas_date(layout.started - timedelta(seconds=layout.first_sample / layout.sfreq))
    bad = {fif_name(name) for name in bad_channels(recording)}
    info["bads"] = [name for name in dict.fromkeys([*info["bads"], *names]) if name in bad]
    with info._unlock():
        info["line_freq"] = layout.mains_hz
        info["projs"] = [*info["projs"], *_projections(layout, layout.cleaning[done:])]
    if len(layout.cleaning) > done:
        before = (info["description"] or "").partition(CLEANING_NOTE)[0].strip()
        info["description"] = f"{before}\n{CLEANING_NOTE}{json.dumps(layout.cleaning)}".strip()
    if label.notes and label.notes not in (info["description"] or ""):
        info["description"] = f"{label.notes}\n{info['description'] or ''}".strip()
    if label.operator:
        info["experimenter"] = label.operator
    if label.participant not in ("", participant_in(info)):
        info["subject_info"] = {
            **(info["subject_info"] or {}),
            "his_id": escaped(label.participant),
        }
    _add_head(info, layout)
    _warn_of_losses(recording, bad_channels(recording))
    return info


def _describe(entry: Json, channel: Channel, recording: Recording) -> None:
    entry["unit"] = entry["unit"] if channel.mne_type else _UNITS[channel.unit]
    if channel.unit != "T":
        return
    maker = (recording.layout.maker or "").casefold()
    coil = next(
        (coil for name, coil in _COILS.items() if name in maker), FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    )
    # A rig's references are in the room's frame, which the helmet moves in.
    in_room = channel.kind == "ref" and isinstance(recording, OwnRecording) and recording.has_rig
    entry.update(coil_type=coil, coord_frame=FIFF.FIFFV_COORD_DEVICE)
    entry["loc"] = np.full(12, np.nan) if in_room else _loc(channel)


def _loc(channel: Channel) -> Array:
    if channel.position is None or channel.direction is None:
        return np.full(12, np.nan)
    ez = np.array(channel.direction)
    ex = np.cross(np.eye(3)[np.argmin(np.abs(ez))], ez)
    ex /= np.linalg.norm(ex)
    return np.concatenate([channel.position, ex, np.cross(ez, ex), ez])


def _merged(info: Any, ours: Any, channels: list[Channel]) -> Any:
    """The source's own, with the channels that have been added, and those that were put right."""
    theirs = list(info["chs"])
    for index, (entry, channel) in enumerate(zip(ours["chs"], channels, strict=True)):
        if index >= len(theirs):
            theirs.append(entry)
            continue
        old = theirs[index]
        if old["unit"] == FIFF.FIFF_UNIT_T and channel.unit != "T":
            theirs[index] = entry  # an ADC input that claimed to be a magnetometer
        elif channel.position and channel.direction:
            given = [*channel.position, *channel.direction]
            turned = not np.allclose(old["loc"][9:], channel.direction, atol=0.01)
            if not np.allclose(old["loc"][:3], given[:3], rtol=0, atol=1e-7) or turned:
                old["loc"] = _loc(channel) if turned else np.array([*given[:3], *old["loc"][3:]])
    with info._unlock(update_redundant=True):
        info["chs"] = theirs
    return info


def _projections(layout: Layout, steps: tuple[Json, ...]) -> list[Any]:
    """Field correction has changed the lead fields too, and source models have to know."""
    projections = []
    for step in (step for step in steps if step["step"] == "hfc"):
        by_name = {channel.name: channel for channel in layout.channels}
        vectors = field_vectors([by_name[name] for name in step["channels"]], step["order"])
        for number, vector in enumerate(vectors.T, start=1):
            shape = {"nrow": 1, "ncol": len(vector), "row_names": None}
            names = [fif_name(name) for name in step["channels"]]
            data = {**shape, "col_names": names, "data": vector[None]}
            projections.append(mne.Projection(data=data, active=True, desc=f"HFC {number}"))
    return projections


def _add_head(info: Any, layout: Layout) -> None:
    if not (head := coregister(layout)):
        log.info("There are no landmarks, so no head frame. A source model needs --landmarks.")
        return
    for problem in head.problems:
        log.warning("%s", problem)
    if layout.fif_info and all(scan.in_fif_info for scan in layout.digitisations):
        return
    with info._unlock():
        if head.fiducials is not None:
            electrodes = [
                point for point in info["dig"] or () if point["kind"] == FIFF.FIFFV_POINT_EEG
            ]
            info["dig"] = _dig(head) + electrodes
        if head.from_helmet is not None:
            info["dev_head_t"] = mne.transforms.Transform("meg", "head", head.from_helmet)


def _dig(head: Head) -> list[Any]:
    assert head.fiducials is not None
    nasion, left, right = head.fiducials
    shape, others = (points if len(points) else None for points in (head.shape, head.on_helmet))
    return list(mne.channels.make_dig_montage(None, nasion, left, right, shape, others, "head").dig)


def _warn_of_losses(recording: Recording, bad: set[str]) -> None:
    layout = recording.layout
    if odd := [channel.name for channel in layout.channels if not channel.name.isascii()]:
        log.warning(
            "A FIF cannot hold a channel name such as %s, so it is %s.", odd[0], fif_name(odd[0])
        )
    scalp = [c for c in layout.channels if c.kind == "meg" and c.name not in bad]
    if unplaced := [channel.name for channel in scalp if channel.position is None]:
        log.warning(
            "%d scalp channels, such as %s, have no position, so no source model can use them. "
            "--helmet gives them one.",
            len(unplaced),
            unplaced[0],
        )
    if isinstance(recording, OwnRecording) and recording.has_rig and layout.picks("ref"):
        log.info(
            "A FIF has no place for the references' positions in the room, or for the log of "
            "nulling and its alarms. They stay in the recording."
        )
