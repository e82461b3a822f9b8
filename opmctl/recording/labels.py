"""From what was typed to the part of a file name that stands for it. Two never share one."""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Collection
from pathlib import Path

from opmctl.recording.manifest import Label

EMPTY_ROOM, NOISE, UNNAMED = "emptyroom", "noise", "unnamed"

# Is given a name, and returns whatever has been typed for it so far, in any letter case.
Owners = Callable[[str], Collection[str]]


def as_meant(typed: str, entity: str) -> str:
    """ "sub-02" is the participant 02."""
    return re.sub(rf"^{entity}-(?=.)", "", unicodedata.normalize("NFC", typed).strip())


def name_for(typed: str, owners: Owners, ascii_only: bool) -> str:
    """Its letters and digits, and a digest of it as well if those do not tell it from another."""
    if not typed:
        return UNNAMED
    letters = unicodedata.normalize("NFKD", typed) if ascii_only else typed
    letters = "".join(c for c in letters if c.isalnum())
    name = re.sub(r"[^A-Za-z0-9]", "", letters)[:40] if ascii_only else letters[:24]
    if name and name == letters and name != UNNAMED and set(owners(name)) <= {typed}:
        return name
    return f"{name[:24]}x{hashlib.sha256(typed.encode(errors='replace')).hexdigest()[:8]}"


def is_empty_room(label: Label) -> bool:
    return label.empty_room or as_meant(label.participant, "sub").casefold() == EMPTY_ROOM


def label_in_name(path: Path) -> Label:
    """What a name such as sub-01_ses-2_task-rest_run-003_meg.bin says."""
    parts = dict(re.findall(r"(?:^|_)(sub|ses|task|run)-([^_.]{1,200})", path.name))
    run = int(parts["run"]) if re.fullmatch(r"0*[1-9][0-9]{0,3}", parts.get("run", "")) else 1
    participant, session, task = (parts.get(entity, "") for entity in ("sub", "ses", "task"))
    return Label(participant=participant, session=session, task=task, run=run)
