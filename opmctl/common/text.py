"""Text files as people really save them."""

import codecs
import logging
from pathlib import Path

from opmctl.common.errors import InputError

log = logging.getLogger(__name__)

_MAX_BYTES = 64 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text, whatever its encoding, with plain line ends and spaces."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(raw) > _MAX_BYTES:
        raise InputError(f"{path}: is over {_MAX_BYTES // 2**20} MB. Is it the right file?")
    try:
        text = _decode(raw, path)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: is not a text file. Save it as UTF-8 text.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _decode(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    start = raw[:400]
    if start.count(0) > len(start) / 4:
        return raw.decode(
            "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        )
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        text = raw.decode("cp1252")
        log.warning("%s is not UTF-8, so it was read as Windows-1252: check accented names.", path)
        return text


def name_problem(name: str) -> str | None:
    """Why `name` cannot be a channel's name in every table that we write, if it cannot."""
    if not name or len(name) > 64:
        return "a name needs 1 to 64 characters"
    if not name.isprintable() or '"' in name or name != name.strip():
        return "a name cannot hold tabs, line breaks or double quotes, or start or end with a space"
    if name[0] in "=+-@":
        return f'a name cannot start with "{name[0]}", which spreadsheets take for a formula'
    return None
