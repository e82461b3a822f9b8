"""A recording's poses, as motion to fit with, as MNE's head positions, and as BIDS has them."""

from pathlib import Path
from typing import Any

import numpy as np

from opmctl.errors import InputError, need
from opmctl.fields.frames import HELMET_TO_ROOM
from opmctl.fields.poses import Motion, motion_of
from opmctl.fields.rotations import quaternion_of
from opmctl.recording.base import Recording
from opmctl.textfiles.tables import table_text
from opmctl.textfiles.writing import write_json, write_whole

_CHANNELS = [
    ("latency", "n/a", "LATENCY", "s"),
    *((f"helmet_{axis}", axis, "POS", "m") for axis in "xyz"),
    *((f"helmet_q{part}", f"quat_{part}", "ORNT", "n/a") for part in "xyzw"),
]
_ROOM = {
    "Description": "From the centre of the coils: x the way the participant faces, y up, z right. "
    "The quaternion turns the helmet's axes (x right, y to the nose, z up) into these.",
    "RotationRule": "right-hand",
    "SpatialAxes": "ASR",
}


def recorded_motion(recording: Recording) -> Motion:
    if len(poses := recording.poses()) < 2:
        raise InputError(
            "The recording has no poses of the helmet. Give Motive's export with --motion, or "
            "record with a [tracker] in the rig file."
        )
    return motion_of(poses, recording.layout.sfreq)


def write_head_positions(recording: Recording, raw: Any, path: Path) -> None:
    """MNE's device stands still. Here that is a helmet upright at the centre of the coils."""
    if len(poses := recording.poses()) < 2:
        return
    motion, to_head = motion_of(poses, recording.layout.sfreq), raw.info["dev_head_t"]
    to_head = np.eye(4) if to_head is None else to_head["trans"]
    from_room = to_head[:3, :3] @ motion.rotations.transpose(0, 2, 1)
    shifts = to_head[:3, 3] - np.einsum("nij,nj->ni", from_room, motion.positions)
    turns = [quaternion_of(matrix)[:3] for matrix in from_room @ HELMET_TO_ROOM]
    speeds = np.linalg.norm(np.gradient(motion.positions, motion.times, axis=0), axis=1)
    fit = np.broadcast_to([1.0, 0.0], (len(poses), 2))  # MNE's goodness and error
    table = np.column_stack([raw.first_time + motion.times, turns, shifts, fit, speeds])
    need("mne", "analysis").chpi.write_head_pos(path, table)


def write_bids_motion(recording: Recording, target: Any, task: str) -> Path | None:
    """Beside the MEG run `target`. Returns the table, if there are poses."""
    if len(poses := recording.poses()) < 2:
        return None
    before, _, run = target.basename.removesuffix("_meg.fif").rpartition("_")
    folder, stem = Path(target.directory).parent / "motion", f"{before}_tracksys-optical_{run}"
    folder.mkdir(exist_ok=True)
    times = np.array([pose.sample for pose in poses]) / recording.layout.sfreq
    rows = (
        [f"{value:.6f}" for value in (time, *pose.position, *pose.quaternion)]
        for time, pose in zip(times, poses, strict=True)
    )
    write_whole(table := folder / f"{stem}_motion.tsv", table_text(list(rows)))
    heading = ["name", "component", "type", "tracked_point", "units", "reference_frame"]
    channels = [
        [name, part, kind, "helmet", unit, "room" if part != "n/a" else part]
        for name, part, kind, unit in _CHANNELS
    ]
    write_whole(folder / f"{stem}_channels.tsv", table_text([heading, *channels]))
    write_json(folder / f"{stem}_channels.json", {"reference_frame": {"Levels": {"room": _ROOM}}})
    steps = np.diff(times)
    about = {
        "TaskName": task or "unnamed",
        "TrackingSystemName": "optical",
        "SamplingFrequency": round(float(1 / steps[steps < 1.5 * np.median(steps)].mean()), 1),
        "SamplingFrequencyEffective": round(float(1 / steps.mean()), 3),
        "MotionChannelCount": len(channels),
        "POSChannelCount": 3,
        "ORNTChannelCount": 4,
        "LATENCYChannelCount": 1,
        "TrackedPointsCount": 1,
    }
    write_json(folder / f"{stem}_motion.json", about)
    return table
