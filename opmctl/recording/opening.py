"""From the path that a user gives to the right reader."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from opmctl.errors import InputError
from opmctl.recording.base import Opened, ReadOptions
from opmctl.recording.placing import check_placed
from opmctl.recording.plausibility import check_samples
from opmctl.recording.readers.cerca import CercaRecording, is_joined_copy, parts_of
from opmctl.recording.readers.fif import FifRecording
from opmctl.recording.readers.landmarks import landmarks_beside, read_landmarks
from opmctl.recording.readers.lvm import LvmRecording
from opmctl.recording.readers.own import OwnRecording, files_of
from opmctl.recording.readers.ucl import UclRecording

log = logging.getLogger(__name__)

Reader = Callable[[Path, ReadOptions], Opened]


def _binary(path: Path, options: ReadOptions) -> Opened:
    ours = files_of(path)["opmctl.json"].exists()
    return OwnRecording(path) if ours else UclRecording(path, options)


_READERS: dict[str, Reader] = {
    "meg.bin": _binary,
    ".cMEG": CercaRecording,
    ".lvm": LvmRecording,
    ".fif": FifRecording,
    ".fif.gz": FifRecording,
}
_NO_SAMPLES = ("dig.fif", "-trans.fif", "-fiducials.fif")
_ENDINGS = ", ".join(_READERS)


def open_recording(path: Path | str, options: ReadOptions | None = None) -> Opened:
    """`path` is a recording's main file, its folder, or a folder that holds just that folder."""
    path, options = Path(path), options or ReadOptions()
    try:
        main = _main_file(path)
        reader = _reader_for(main)
        if reader is None:
            raise InputError(f"{path}: is not a recording. Give a file that ends in {_ENDINGS}.")
        recording = reader(main, options)
        _amend(recording, main, options)
        if not isinstance(recording, OwnRecording):
            check_samples(recording, main)
        return recording
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot be read: {error.strerror}.") from None


def _amend(recording: Opened, main: Path, options: ReadOptions) -> None:
    if options.helmet:
        before = recording.layout.channels
        recording.place(options.helmet, options.position_units)
        check_placed(recording.layout.channels, before, options.helmet)
    named = [read_landmarks(path) for path in options.landmarks]
    alone = len(_recordings_in(main.parent, "[!.]*")) == 1
    beside = landmarks_beside(main, recording.prefix, alone)
    scans = [*named, *(s for s in beside if all(s.source != n.source for n in named))]
    layout = recording.layout
    recording.layout = replace(layout, digitisations=(*scans, *layout.digitisations))
    if options.precision and not isinstance(recording, UclRecording):
        log.warning("--precision has no effect: %s says what its numbers are.", main.name)
    if options.position_units and not recording.positions_from:
        log.warning("--position-units has no effect: no table of positions was read.")


def _recordings_in(folder: Path, pattern: str) -> list[Path]:
    files = (f for f in folder.glob(pattern) if _reader_for(f) and not f.name.endswith(_NO_SAMPLES))
    return sorted(file for file in files if not _continues_another(file))


def _reader_for(path: Path) -> Reader | None:
    name = path.name.casefold()
    return next((read for end, read in _READERS.items() if name.endswith(end.casefold())), None)


def _continues_another(path: Path) -> bool:
    whole = re.sub(r"-\d+(?=\.fif$)", "", path.name)
    split = whole != path.name and path.with_name(whole).exists()
    later = bool(re.search(r"_split-(?!0*1_)\d+_", path.name))
    return split or later or is_joined_copy(path) or path != next(iter(parts_of(path).values()))


def _main_file(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path}: does not exist.")
    if not path.is_dir():
        return path
    for pattern in ("[!.]*", "[!.]*/[!.]*"):
        found = _recordings_in(path, pattern)
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{path}: holds {len(found)} recordings. Name one, such as {found[0]}."
            )
    raise InputError(f"{path}: holds no recording: no file ends in {_ENDINGS}.")
