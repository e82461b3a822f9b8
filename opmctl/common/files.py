"""Small files: where opmctl keeps its own, and writing them so that a crash never leaves half."""

import functools
import json
import os
from pathlib import Path

import platformdirs

from opmctl.common.data import Json


def state_root() -> Path:
    return Path(os.environ.get("OPMCTL_STATE_DIR") or platformdirs.user_data_path("opmctl"))


def write_whole(path: Path, text: str, mode: int = 0o666) -> None:
    """The permissions are `mode` from the first byte."""
    partial = path.with_name(f".{path.name}.partial")
    partial.unlink(missing_ok=True)  # one that a crash left would keep its own permissions
    opener = functools.partial(os.open, mode=mode)
    with open(partial, "x", encoding="utf-8", newline="\n", opener=opener) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def write_json(path: Path, content: Json, mode: int = 0o666) -> None:
    # ASCII with escapes, because MNE opens these in the system's code page.
    write_whole(path, json.dumps(content, indent=2) + "\n", mode)
