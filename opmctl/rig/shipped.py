"""The rig and scenario files that come with opmctl."""

from pathlib import Path
from typing import Literal

from opmctl.errors import InputError

Kind = Literal["rig", "scenario"]

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries `config/` inside the package; in a checkout it lies beside it.
_CONFIG = _PACKAGE / "config" if (_PACKAGE / "config").is_dir() else _PACKAGE.parent / "config"


def shipped(kind: Kind) -> dict[str, Path]:
    return {path.stem: path for path in sorted((_CONFIG / f"{kind}s").glob("*.toml"))}


def locate(kind: Kind, name_or_path: str | Path) -> Path:
    known = shipped(kind)
    if str(name_or_path).casefold() in known:
        return known[str(name_or_path).casefold()]
    path = Path(name_or_path).expanduser()
    if not path.exists():
        raise InputError(
            f'No {kind} "{name_or_path}". Give the path of a {kind} file, '
            f"or one of: {', '.join(known)}."
        )
    return path
