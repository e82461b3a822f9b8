"""A new folder for a recording, named by its time and its label."""

import contextlib
import itertools
import json
from datetime import datetime
from functools import partial
from pathlib import Path

from opmctl.recording.fil import FileSet
from opmctl.recording.labels import EMPTY_ROOM, NOISE, as_meant, is_empty_room, name_for
from opmctl.recording.manifest import Label

_FIELDS = {"sub": "participant", "ses": "session", "task": "task"}


def new_folder(parent: Path, label: Label, now: datetime) -> FileSet:
    parent = parent.expanduser().resolve()
    parent.mkdir(parents=True, exist_ok=True)
    typed = {entity: as_meant(getattr(label, key), entity) for entity, key in _FIELDS.items()}
    if is_empty_room(label):
        typed |= {"sub": EMPTY_ROOM, "task": typed["task"] or NOISE}
    parts = [
        f"{entity}-{name_for(text, partial(_owners, parent, entity), ascii_only=False)}"
        for entity, text in typed.items()
        if text or entity != "ses"
    ]
    prefix = "_".join([*parts, f"run-{label.run:03d}"])
    name = f"{now.astimezone():%Y%m%d-%H%M%S}_{prefix}"
    for attempt in itertools.count(1):
        folder = parent / (name if attempt == 1 else f"{name}_{attempt}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return FileSet(folder, prefix)


def _owners(parent: Path, entity: str, name: str) -> set[str]:
    """Of the first and the last recording with that name, as a folder may hold thousands."""
    owners, folders = set[str](), list[Path]()
    with contextlib.suppress(OSError):  # a folder that can be written to but not listed
        folders = sorted(
            f for f in parent.iterdir() if f"_{entity}-{name}_".lower() in f.name.lower()
        )
    for folder in folders[:1] + folders[-1:] if name != EMPTY_ROOM else ():
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError, StopIteration):
            label = json.loads(next(folder.glob("*_opmctl.json")).read_bytes())["label"]
            owners.add(as_meant(label[_FIELDS[entity]], entity) or name)
    return owners
