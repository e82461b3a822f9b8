"""Small files: where opmctl keeps its own, and writing them so that a crash never leaves half."""

import contextlib
import functools
import json
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import platformdirs

from opmctl.aliases import Json

Result = TypeVar("Result")

_RETRY_S = 0.02


def state_root() -> Path:
    return Path(os.environ.get("OPMCTL_STATE_DIR") or platformdirs.user_data_path("opmctl"))


def retry_if_in_use(action: Callable[[], Result], patience_s: float = 0.5) -> Result:
    """Windows will not rename, replace or delete a file that a virus scanner is looking at."""
    deadline = time.monotonic() + patience_s
    while True:
        try:
            return action()
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
        time.sleep(_RETRY_S)


def as_bytes(text: str | bytes) -> bytes:
    return text if isinstance(text, bytes) else text.encode("utf-8", "backslashreplace")


def write_whole(path: Path, text: str | bytes, mode: int = 0o666) -> None:
    """The permissions are `mode` from the first byte."""
    partial = path.with_name(f".{path.name}.partial")
    # One that a crash left would keep its own permissions.
    retry_if_in_use(lambda: partial.unlink(missing_ok=True))
    opener = functools.partial(os.open, mode=mode)
    try:
        with open(partial, "xb", opener=opener) as file:
            file.write(as_bytes(text))
            file.flush()
            os.fsync(file.fileno())
        retry_if_in_use(lambda: partial.replace(path))
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def json_text(content: Json) -> str:
    # ASCII with escapes, because MNE opens these in the system's code page.
    return json.dumps(content, indent=2) + "\n"


def write_json(path: Path, content: Json, mode: int = 0o666) -> None:
    write_whole(path, json_text(content), mode)


@contextlib.contextmanager
def scratch_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """A new folder with its parent's permissions, which is removed afterwards if it can be.

    On Windows, `tempfile` retries for hours where an ACL denies writing, and its folders have an
    owner-only ACL that a file keeps when it is moved out.
    """
    folder = parent / f"{prefix}{os.urandom(6).hex()}"
    folder.mkdir()
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            retry_if_in_use(lambda: shutil.rmtree(folder))
