"""Text files as people really save them."""

import codecs
import contextlib
import logging
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from opmctl.errors import InputError

log = logging.getLogger(__name__)

_MAX_BYTES = 64 * 2**20
_SNIFF_BYTES = 2**20
MAX_LINE = 2**20
# "FL1 X", "FL1(X)", "FL1 [X]", "G2-DU-Y", "G2-DU-RAD", "L101_bz", "L101_bz-s32"
_AXES = {**{b + axis: axis.upper() for axis in "xyz" for b in ("", "b")}, "rad": "Z", "tan": "Y"}
_AXIS_SUFFIX = re.compile(
    r"(.+?)[\s_\-(\[]+([XYZ]|RAD|TAN|(?<=_)(?-i:b)[XYZ])(?:[)\]]|-s\d+)?", re.I
)
_DOUBLE_BYTE = ("cp932", "gbk", "cp950")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def read_text(path: Path) -> str:
    """The text of a small file, whatever its encoding, with plain line ends and spaces."""
    with open_text(path) as file:
        text = file.read(_MAX_BYTES + 1)
    if len(text) > _MAX_BYTES:
        raise InputError(f"{path}: is over {_MAX_BYTES // 2**20} MB. Is it the right file?")
    return tidy(text)


def tidy(text: str) -> str:
    text = unicodedata.normalize(
        "NFC", text
    )  # so that a name matches however its accents are coded
    return text.replace("\N{NO-BREAK SPACE}", " ").lstrip("\ufeff").rstrip("\x1a")


@contextlib.contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[TextIO]:
    """For files too long to hold. Pass what is read through `tidy`."""
    try:
        with path.open(encoding=encoding or _encoding(path), errors="replace") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def sibling(path: Path, name: str) -> Path | None:
    """The file called `name` beside `path`, in any letter case."""
    if (exact := path.parent / name).exists():
        return exact
    return next((p for p in path.parent.iterdir() if p.name.casefold() == name.casefold()), None)


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(_SNIFF_BYTES)
    known = next((encoding for mark, encoding in _MARKS if start.startswith(mark)), None)
    if not known and start[:400].count(0) > len(start[:400]) / 4:
        known = "utf-16-le" if start[1:400:2].count(0) > start[:400:2].count(0) else "utf-16-be"
    # In these code pages a letter may end in the byte of a backslash, which TOML and JSON act on.
    double = _DOUBLE_BYTE if re.search(rb"[\x81-\xfe]\\", start) else ()
    # Latin-1 takes any byte, and a name that has an odd one is refused later.
    for encoding in [known] if known else ["utf-8", *double, "cp1252", "latin-1"]:
        with contextlib.suppress(UnicodeDecodeError):
            if "\0" not in codecs.getincrementaldecoder(encoding)().decode(start).rstrip("\0"):
                if encoding not in (known, "utf-8"):
                    name = "Windows-1252" if encoding == "cp1252" else encoding
                    log.warning(
                        "%s is not UTF-8. It was read as %s: check any accents.", path, name
                    )
                return encoding
    raise InputError(f"{path}: is not a text file in an encoding that is known. Save it as UTF-8.")


def name_problem(name: str) -> str | None:
    """Why `name` cannot be a channel's name in every table that we write, if it cannot."""
    if not name or len(name) > 64:
        return "a name needs 1 to 64 characters"
    if not name.isprintable() or '"' in name or name != name.strip():
        return "a name cannot hold unprintable characters or double quotes, or end in a space"
    if name[0] in "=+-@":
        return f'a name cannot start with "{name[0]}", which spreadsheets take for a formula'
    return None


def require_names(names: list[str], source: object) -> None:
    seen = set()
    for number, name in enumerate(names, start=1):
        if problem := name_problem(name) or (name in seen and "it is listed twice"):
            raise InputError(f'{source}: channel {number} ("{name[:70]}"): {problem}.')
        seen.add(name)


def split_axis(channel: str) -> tuple[str, str | None]:
    """Into the sensor's name, and X, Y or Z if the channel's name gives one."""
    if match := _AXIS_SUFFIX.fullmatch(channel):
        return match[1], _AXES[match[2].casefold()]
    return channel, None


def sensor_of(channel: str) -> str:
    return split_axis(channel)[0]
