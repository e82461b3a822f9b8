"""The day's runs: those that are in the data folder already, and those made since."""

import contextlib
from datetime import datetime, timedelta
from pathlib import Path

from opmctl.errors import InputError
from opmctl.messages.status import RecordingLabel, RunInfo
from opmctl.recording.manifest import Manifest
from opmctl.textfiles.settings import read_json, validate

DAY = timedelta(hours=18)  # not the calendar's, since a study of sleep runs past midnight


def runs_in(folder: Path) -> list[RunInfo]:
    """Oldest first. One that cannot be read is passed over."""
    since, runs = f"{datetime.now().astimezone() - DAY:%Y%m%d-%H%M%S}", []
    with contextlib.suppress(OSError):
        folders = sorted(folder.expanduser().resolve().glob("[0-9]*-[0-9]*_sub-*"))
        for path in (p for f in folders if f.name >= since for p in f.glob("*_opmctl.json")):
            with contextlib.suppress(InputError):
                found = validate(Manifest, read_json(path), path)
                seconds = None if found.n_samples is None else found.n_samples / found.sfreq
                label = RecordingLabel(**found.label.model_dump())
                runs.append(RunInfo(str(path.parent), label, found.started_utc, seconds))
    return runs
