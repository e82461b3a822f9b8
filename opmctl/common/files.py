"""Writing small files so that a crash leaves the old content or the new, never half."""

import json
import os
from pathlib import Path

from opmctl.common.data import Json


def write_whole(path: Path, text: str) -> None:
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("w", encoding="utf-8", newline="\n") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def write_json(path: Path, content: Json) -> None:
    # ASCII with escapes, because MNE opens these in the system's code page.
    write_whole(path, json.dumps(content, indent=2) + "\n")
