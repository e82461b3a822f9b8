"""From the path that a user gives to the right reader."""

import re
from collections.abc import Callable
from pathlib import Path

from opmctl.errors import InputError
from opmctl.recording.base import ReadOptions, Recording
from opmctl.recording.readers.cerca import CercaRecording, parts_of
from opmctl.recording.readers.fif import FifRecording
from opmctl.recording.readers.lvm import LvmRecording
from opmctl.recording.readers.own import OwnRecording, files_of
from opmctl.recording.readers.ucl import UclRecording

Reader = Callable[[Path, ReadOptions], Recording]


def _binary(path: Path, options: ReadOptions) -> Recording:
    ours = files_of(path)["opmctl.json"].exists()
    return OwnRecording(path) if ours else UclRecording(path, options)


_READERS: dict[str, Reader] = {
    "meg.bin": _binary,
    ".cMEG": CercaRecording,
    ".lvm": LvmRecording,
    ".fif": FifRecording,
    ".fif.gz": FifRecording,
}
_ENDINGS = ", ".join(_READERS)


def open_recording(path: Path | str, options: ReadOptions | None = None) -> Recording:
    """`path` is a recording's main file, its folder, or a folder that holds just that folder."""
    path = Path(path)
    try:
        main = _main_file(path)
        reader = _reader_for(main)
        if reader is None:
            raise InputError(f"{path}: is not a recording. Give a file that ends in {_ENDINGS}.")
        return reader(main, options or ReadOptions())
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot be read: {error.strerror}.") from None


def _reader_for(path: Path) -> Reader | None:
    name = path.name.casefold()
    return next((read for end, read in _READERS.items() if name.endswith(end.casefold())), None)


def _continues_another(path: Path) -> bool:
    whole = re.sub(r"-\d+(?=\.fif$)", "", path.name)
    split = whole != path.name and path.with_name(whole).exists()
    return split or path != next(iter(parts_of(path).values()))


def _main_file(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path}: does not exist.")
    if not path.is_dir():
        return path
    for pattern in ("[!.]*", "[!.]*/[!.]*"):
        found = sorted(
            f for f in path.glob(pattern) if _reader_for(f) and not _continues_another(f)
        )
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{path}: holds {len(found)} recordings. Name one, such as {found[0]}."
            )
    raise InputError(f"{path}: holds no recording: no file ends in {_ENDINGS}.")
