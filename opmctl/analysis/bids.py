"""One more run in a BIDS dataset. BIDS admits no native OPM format, so it holds a FIF."""

import contextlib
import itertools
import logging
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from opmctl.aliases import Json
from opmctl.analysis import bids_dataset as dataset
from opmctl.analysis.bids_dataset import Register, read_rows, update_json, write_rows
from opmctl.analysis.export import as_raw, move_parts, save, writing_in
from opmctl.analysis.head_motion import write_bids_motion
from opmctl.errors import InputError, need
from opmctl.recording.annotations import annotations, events_tsv, extra_columns
from opmctl.recording.base import Progress, Recording
from opmctl.recording.fil import software_filters
from opmctl.recording.labels import EMPTY_ROOM, NOISE, as_meant, is_empty_room, name_for
from opmctl.textfiles.settings import read_json
from opmctl.textfiles.writing import scratch_folder, write_json, write_whole

log = logging.getLogger(__name__)

_EVENT_COLUMNS = {
    "trial_type": {"Description": "A trigger's name, a mark, or BAD_ and why a span is spoilt."},
    "value": {"Description": "A trigger's code, in which line k of the recording is bit k."},
    "sample": {"Description": "The onset in samples, counted from 0 at the start of the file."},
}
_EXTRA_COLUMN = {"Description": "From the extras of the source file's annotations."}
_PERSONAL = "first_name", "middle_name", "last_name", "birthday"
_HELMET_ONLY = {
    "MEGCoordinateSystem": "Other",
    "MEGCoordinateUnits": "m",
    "MEGCoordinateSystemDescription": "The helmet's own frame. No head frame is known.",
}


def export_bids(recording: Recording, root: Path, progress: Progress | None = None) -> Path:
    """Adds to the dataset at `root`, or starts one. If the run is taken, the next free one."""
    mne_bids = need("mne_bids", "analysis")
    participant, session, task = _typed(recording)
    with writing_in(root):
        people = Register(root / "participants.tsv", "sub", "participant_id")
        subject = people.name_for(participant)
        visits = Register(
            root / f"sub-{subject}" / f"sub-{subject}_sessions.tsv", "ses", "session_id"
        )
        entities = {
            "subject": subject,
            "session": visits.name_for(session) if session else None,
            "task": name_for(task, partial(dataset.task_owners, root), ascii_only=True),
        }
        _warn_of_mixed_sessions(root / f"sub-{subject}", bool(session))
        targets = (
            mne_bids.BIDSPath(
                **entities, run=run, datatype="meg", suffix="meg", extension=".fif", root=root
            )
            for run in itertools.count(recording.label.run)
        )
        target = next(t for t in targets if not _beside(t, "meg.json").exists())
        raw, triggers = as_raw(recording, progress)
        if personal := [key for key in _PERSONAL if (raw.info["subject_info"] or {}).get(key)]:
            log.warning(
                "The FIF keeps the participant's %s. To share it, see mne_bids.anonymize_dataset.",
                " and ".join(personal),
            )
        with scratch_folder(root, ".export-") as aside:
            parts = save(raw, recording, aside / target.basename, "bids")
            _write_sidecars(raw, target, aside)
            move_parts(parts, target.directory)
        motion = write_bids_motion(recording, target, task)
        _list_parts(target, parts, motion, recording)
        people.note(subject, participant)
        if session:
            visits.note(target.session, session)
        events = annotations(recording, triggers.pulses)
        write_whole(_beside(target, "events.tsv"), events_tsv(events, raw.info["sfreq"]))
        extras = dict.fromkeys(extra_columns(events).values(), _EXTRA_COLUMN)
        write_json(_beside(target, "events.json"), _EVENT_COLUMNS | extras)
        update_json(_beside(target, "meg.json"), _about(recording, raw, task))
        dataset.link_empty_rooms(root, first := target.directory / parts[0].name)
    return Path(first)


def _typed(recording: Recording) -> tuple[str, str, str]:
    label, started = recording.label, recording.layout.started
    participant, session, task = (
        as_meant(label.participant, "sub"),
        as_meant(label.session, "ses"),
        as_meant(label.task, "task"),
    )
    if not is_empty_room(label):
        if not participant:
            log.warning(
                "No participant is named, so this run joins sub-unnamed. Give --participant."
            )
        return participant, session, task
    day = f"{started:%Y%m%d}" if started else session
    if not re.fullmatch(r"\d{8}", day):
        raise InputError(
            "An empty room is filed by its date, and this has none. Give --session YYYYMMDD."
        )
    if (
        session not in ("", day)
        or task not in ("", NOISE)
        or participant.casefold() not in ("", EMPTY_ROOM)
    ):
        log.warning(
            "BIDS files an empty room as sub-%s, ses-%s, task-%s, whatever its label.",
            EMPTY_ROOM,
            day,
            NOISE,
        )
    return EMPTY_ROOM, day, NOISE


def _warn_of_mixed_sessions(subject: Path, has_session: bool) -> None:
    if any(subject.glob("meg" if has_session else "ses-*")):
        log.warning(
            "%s now has runs with and without a session. For BIDS, give all a --session.",
            subject.name,
        )


def _beside(target: Any, ending: str) -> Path:
    return Path(target.directory / (target.basename.removesuffix("meg.fif") + ending))


def _write_sidecars(raw: Any, target: Any, aside: Path) -> None:
    """mne-bids is given the first samples alone: it would copy them all, and hold their times."""
    mne, mne_bids = need("mne", "analysis"), need("mne_bids", "analysis")
    start = mne.io.RawArray(raw.get_data(stop=2), raw.info.copy(), verbose="error")
    who = "_".join(target.basename.split("_")[: 2 if target.session else 1])
    frames, earlier = target.directory / f"{who}_coordsystem.json", None
    if frames.exists():
        earlier = read_json(frames)
    with (
        _put_aside(frames, aside),
        _put_aside(target.root / "participants.tsv", aside, keep_new=True),
    ):
        try:
            mne_bids.write_raw_bids(
                start, target, allow_preload=True, format="FIF", verbose="error"
            )
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{target.root}: mne-bids cannot add this run: {error}") from None
    target.fpath.unlink()
    own = _frames(raw.info)
    if earlier and "AnatomicalLandmarkCoordinates" in earlier:
        if own not in (earlier, _HELMET_ONLY):
            log.warning(
                "%s keeps the landmarks of an earlier run. This run's own are in its FIF.",
                frames.name,
            )
    elif target.subject != EMPTY_ROOM:
        write_json(frames, own)


@contextlib.contextmanager
def _put_aside(path: Path, aside: Path, keep_new: bool = False) -> Iterator[None]:
    """mne-bids refuses a run that does not agree with these files to the letter."""
    kept = path.replace(aside / path.name) if path.exists() else None
    try:
        yield
    finally:
        if kept and keep_new and path.exists():
            rows = read_rows(kept)
            known = {row.get("participant_id") for row in rows}
            write_rows(
                path, rows + [row for row in read_rows(path) if row["participant_id"] not in known]
            )
        elif kept:
            kept.replace(path)


def _frames(info: Any) -> Json:
    cardinal = {p["ident"]: p["r"].tolist() for p in info["dig"] or () if p["kind"] == 1}
    if len(cardinal) != 3:
        return _HELMET_ONLY
    return {
        "MEGCoordinateSystem": "ElektaNeuromag",
        "MEGCoordinateUnits": "m",
        "MEGCoordinateSystemDescription": "The FIF's dev_head_t leads here from the helmet.",
        "AnatomicalLandmarkCoordinates": {
            name: [round(x, 6) for x in cardinal[n]]
            for n, name in enumerate(("LPA", "NAS", "RPA"), 1)
        },
        "AnatomicalLandmarkCoordinateSystem": "ElektaNeuromag",
        "AnatomicalLandmarkCoordinateUnits": "m",
    }


def _list_parts(target: Any, parts: list[Path], motion: Path | None, recording: Recording) -> None:
    (table,) = target.directory.parent.glob("sub-*_scans.tsv")
    rows, started = read_rows(table), recording.layout.started
    time = started.isoformat().replace("+00:00", "Z") if started else "n/a"
    rows = [row for row in rows if row["filename"] != f"meg/{target.basename}"]
    names = [f"meg/{part.name}" for part in parts] + ([f"motion/{motion.name}"] if motion else [])
    write_rows(table, rows + [{"filename": name, "acq_time": time} for name in names])


def _about(recording: Recording, raw: Any, task: str) -> Json:
    layout, info = recording.layout, raw.info
    filters = software_filters(layout)
    if info["highpass"] > 0 or info["lowpass"] < 0.499 * info["sfreq"]:
        filters["band"] = {"highpass_Hz": info["highpass"], "lowpass_Hz": info["lowpass"]}
    if applied := [projector["desc"] for projector in info["projs"] if projector["active"]]:
        filters["projectors"] = {"applied": applied}
    kinds = {int(point["kind"]) for point in info["dig"] or ()}
    return {
        **layout.sidecar,
        "TaskName": task or "unnamed",
        "Manufacturer": layout.sidecar.get("Manufacturer") or layout.maker or "n/a",
        "PowerLineFrequency": layout.mains_hz or "n/a",
        "RecordingDuration": (recording.n_samples - 1) / layout.sfreq,
        "SoftwareFilters": filters or "n/a",
        "DigitizedLandmarks": 1 in kinds,
        "DigitizedHeadPoints": 4 in kinds,
    }
