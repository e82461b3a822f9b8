"""FIF. It streams from disk, and overwrites nothing."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from opmctl.analysis.head_motion import write_head_positions
from opmctl.analysis.triggers import Triggers, read_triggers
from opmctl.errors import InputError, need
from opmctl.recording.base import Progress, Recording, chunk_size
from opmctl.recording.labels import EMPTY_ROOM, NOISE, as_meant, is_empty_room, name_for
from opmctl.recording.readers.fif import FifRecording, participant_in
from opmctl.recording.readers.own import OwnRecording
from opmctl.textfiles.writing import retry_if_in_use, scratch_folder

SPLIT_SIZE = "2GB"  # all that FIF can address
_SCAN_PATIENCE_S = 30.0  # a virus scanner may read the whole of a new file before it lets go
_FIRST_PASS = 0.3  # of the work: looking for the triggers


def export_fif(
    recording: Recording, out: Path, progress: Progress | None = None, relabelled: bool = False
) -> Path:
    """Returns the first file. The others, if it needs more, are beside it.

    Another lab's file keeps its name, unless it has been `relabelled`.
    """
    raw, _ = as_raw(recording, progress)
    with writing_in(out):
        if relabelled or isinstance(recording, OwnRecording):
            name = _name(recording, out)
        else:
            name = re.sub(r"(_meg|_raw|\.fif)+$", "", recording.layout.name)
        paths = (out / f"{name}{f'_{n}' if n > 1 else ''}_raw.fif" for n in itertools.count(1))
        path = next(path for path in paths if not path.exists())
        # Written aside, so that an export that is interrupted cannot pass for a whole one.
        with scratch_folder(out, ".export-") as aside:
            parts = save(raw, recording, aside / path.name)
            write_head_positions(
                recording, raw, aside / f"{path.name.removesuffix('_raw.fif')}_head.pos"
            )
            move_parts([*parts, *aside.glob("*.pos")], out)
    return path


def as_raw(recording: Recording, progress: Progress | None) -> tuple[Any, Triggers]:
    need("mne", "analysis")
    from opmctl.analysis.mne_raw import LazyRaw

    if not (total := recording.n_samples):
        raise InputError("The recording holds no samples.")
    report, first = progress or (lambda done: None), round(_FIRST_PASS * total)
    triggers = read_triggers(recording, lambda done: report(done * first // total))
    raw = LazyRaw(recording, triggers, lambda done: report(first + done * (total - first) // total))
    return raw, triggers


def save(raw: Any, recording: Recording, path: Path, split_naming: str = "neuromag") -> list[Path]:
    """Returns the parts, in order."""
    layout = recording.layout
    double = isinstance(recording, FifRecording) and recording.raw.orig_format == "double"
    parts = raw.save(
        path,
        buffer_size_sec=min(chunk_size(len(layout.channels)) / layout.sfreq, 1.0),
        fmt="double" if double else "single",
        split_size=SPLIT_SIZE,
        split_naming=split_naming,
        verbose="error",
    )
    return [Path(part) for part in parts]


def move_parts(parts: list[Path], folder: Path) -> None:
    """The first goes last, so that no reader finds it without the rest."""
    for part in reversed(parts):
        retry_if_in_use(partial(part.replace, folder / part.name), _SCAN_PATIENCE_S)


@contextlib.contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror or error}.") from None


def _name(recording: Recording, out: Path) -> str:
    label = recording.label
    participant, task = as_meant(label.participant, "sub"), as_meant(label.task, "task")
    if is_empty_room(label):
        subject, task = EMPTY_ROOM, task or NOISE
    else:
        subject = name_for(participant, partial(_participants, out), ascii_only=False)
    session, task = (
        name_for(text, lambda _: (), False) for text in (as_meant(label.session, "ses"), task)
    )
    return f"sub-{subject}{f'_ses-{session}' * bool(label.session)}_task-{task}_run-{label.run:03d}"


def _participants(out: Path, name: str) -> set[str]:
    """Those whose files in `out` have that name."""
    mne, found = need("mne", "analysis"), set[str]()
    files = [f for f in out.glob("*_raw.fif") if f.name.lower().startswith(f"sub-{name}_".lower())]
    for file in files[:1] + files[-1:]:
        with contextlib.suppress(Exception):  # MNE raises all sorts for a damaged file
            typed = participant_in(mne.io.read_info(file, verbose="error"))
            found.add(as_meant(typed or name, "sub"))
    return found
