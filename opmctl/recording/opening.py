"""From the path that a user gives to the right reader."""

from collections.abc import Callable
from pathlib import Path

from opmctl.common.errors import InputError
from opmctl.recording.base import Recording
from opmctl.recording.cerca import CercaRecording
from opmctl.recording.own import OwnRecording

_READERS: dict[str, Callable[[Path], Recording]] = {
    "_meg.bin": OwnRecording,
    ".cMEG": CercaRecording,
}
_ENDINGS = " or ".join(_READERS)


def open_recording(path: Path) -> Recording:
    """`path` is a recording's main file, its folder, or a folder that holds just that folder."""
    try:
        main = _main_file(path)
        reader = _reader_for(main)
        if reader is None:
            raise InputError(f"{path}: is not a recording. Give a file that ends in {_ENDINGS}.")
        return reader(main)
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot be read: {error.strerror}.") from None


def _reader_for(path: Path) -> Callable[[Path], Recording] | None:
    name = path.name.casefold()
    return next((read for end, read in _READERS.items() if name.endswith(end.casefold())), None)


def _main_file(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path}: does not exist.")
    if not path.is_dir():
        return path
    for pattern in ("[!.]*", "[!.]*/[!.]*"):
        found = sorted(file for file in path.glob(pattern) if _reader_for(file))
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{path}: holds {len(found)} recordings. Name one, such as {found[0]}."
            )
    raise InputError(f"{path}: holds no recording: no file ends in {_ENDINGS}.")
